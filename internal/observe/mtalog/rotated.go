package mtalog

import (
	"cmp"
	"compress/gzip"
	"context"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// maxRotated is how many rotated files are searched, from the newest.
const maxRotated = 16

// readRotated finds f.next in a rotated file, and reads from there up to the current one.
func (f *fileReader) readRotated(ctx context.Context, current fs.FileInfo) (found bool) {
	paths := rotatedFiles(f.path, current)
	first := slices.IndexFunc(paths, func(path string) bool {
		holds := false
		_ = withRotated(path, func(file io.ReaderAt) error { // one that cannot be read holds nothing
			holds = ctx.Err() == nil && f.holdsNext(file)
			return nil
		})
		return holds
	})
	for i := first; i >= 0; i-- {
		err := withRotated(paths[i], func(file io.ReaderAt) error { return f.readToEnd(ctx, file) })
		if err != nil {
			f.log.Warn("a rotated file of the MTA's log cannot be read, so some deliveries may be missing from the history", "file", paths[i], "error", err)
		}
		f.next, f.midLine = mark{}, false
	}
	return first >= 0 || ctx.Err() != nil
}

// rotatedFiles lists such as mail.log.1, mail.log.2.gz and maillog-20260301, newest first.
func rotatedFiles(path string, current fs.FileInfo) []string {
	dir, name := filepath.Split(path)
	entries, _ := os.ReadDir(cmp.Or(dir, ".")) // what cannot be listed cannot be caught up on
	var files []fs.FileInfo
	for _, entry := range entries {
		suffix, ours := strings.CutPrefix(entry.Name(), name)
		if !ours || len(suffix) < 2 || suffix[0] != '.' && suffix[0] != '-' || !isDigits(suffix[1:2]) {
			continue
		}
		// While a file is being compressed it is there twice. The plain one sorts first.
		isDouble := len(files) > 0 && entry.Name() == files[len(files)-1].Name()+".gz"
		info, err := entry.Info()
		if err == nil && !isDouble && !os.SameFile(info, current) {
			files = append(files, info)
		}
	}
	slices.SortStableFunc(files, func(a, b fs.FileInfo) int { return b.ModTime().Compare(a.ModTime()) })
	var paths []string
	for _, info := range files[:min(len(files), maxRotated)] {
		paths = append(paths, dir+info.Name())
	}
	return paths
}

func withRotated(path string, use func(io.ReaderAt) error) error {
	file, _, err := openRegular(path)
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }()
	if !strings.HasSuffix(path, ".gz") {
		return use(file)
	}
	stream, err := gzip.NewReader(file)
	if err != nil {
		return err
	}
	return use(&forwardReader{stream: stream})
}

// forwardReader reads a stream at offsets that never go down.
type forwardReader struct {
	stream io.Reader
	start  int64
	window []byte // what has been read from start on
}

func (r *forwardReader) ReadAt(p []byte, offset int64) (int, error) {
	skip := offset - r.start
	kept := r.window[min(skip, int64(len(r.window))):]
	_, err := io.CopyN(io.Discard, r.stream, max(0, skip-int64(len(r.window))))
	n := copy(p, kept)
	for err == nil && n < len(p) {
		var more int
		more, err = r.stream.Read(p[n:])
		n += more
	}
	r.start, r.window = offset, append(r.window[:0], p[:n]...)
	return n, err
}
