// Package archive lists the files in zip, 7z and rar archives that a stranger has
// made. It writes nothing, and no number in an archive decides how much memory is
// taken. The caller must still bound what it reads through Entry.Open.
package archive

import (
	"bytes"
	"errors"
	"fmt"
	"io"
)

// maxDirectory is the most bytes of one archive's directory that are read.
const maxDirectory = 2 << 20

// Format is a kind of archive, by its usual extension.
type Format string

// The formats that List reads.
const (
	Zip      Format = "zip"
	SevenZip Format = "7z"
	Rar      Format = "rar"
)

// Entry is a file or a folder.
type Entry struct {
	// Names has its path, and any other that some program would unpack it to. They
	// may repeat, and need not be UTF-8.
	Names     []string
	Size      int64 // unpacked, by the archive's own word
	Folder    bool
	Encrypted bool
	// Open unpacks it as a stream. It is nil where the format does not allow that cheaply.
	Open func() (io.ReadCloser, error)
}

// Any other error from List means that the archive is damaged.
var (
	ErrNotArchive = errors.New("not an archive")
	ErrEncrypted  = errors.New("the archive's directory is encrypted")
	ErrTooLarge   = errors.New("the archive's directory is too large")
)

// List returns no more than most entries. An error comes with those that were found before it.
func List(format Format, r *io.SectionReader, most int) (entries []Entry, err error) {
	defer func() {
		if cause := recover(); cause != nil {
			entries, err = nil, fmt.Errorf("reading the archive failed: %v", cause)
		}
	}()
	switch format {
	case Zip:
		entries, err = listZip(r, most)
	case SevenZip:
		entries, err = listSevenZip(r, most)
	case Rar:
		entries, err = listRar(r)
	default:
		err = ErrNotArchive
	}
	if len(entries) > most {
		return entries[:most], ErrTooLarge
	}
	return entries, err
}

// rationed fails once a library has read its share, and so bounds what that keeps.
type rationed struct {
	r    io.ReaderAt
	left int64
}

func (r *rationed) ReadAt(p []byte, offset int64) (int, error) {
	if r.left < 0 {
		return 0, ErrTooLarge
	}
	n, err := r.r.ReadAt(p, offset)
	r.left -= int64(n)
	if r.left < 0 {
		return 0, ErrTooLarge
	}
	return n, err
}

// finder looks for signatures. Archivers accept any bytes ahead of one.
type finder struct {
	r      *io.SectionReader
	window []byte
	start  int64 // of the window
}

// next returns the offset of the first signature at or after from, or io.EOF.
func (f *finder) next(signature string, from int64) (int64, error) {
	for from+int64(len(signature)) <= f.r.Size() {
		if from < f.start || from+int64(len(signature)) > f.start+int64(len(f.window)) {
			if f.window == nil {
				f.window = make([]byte, 4<<10)
			}
			f.start, f.window = from, f.window[:min(int64(cap(f.window)), f.r.Size()-from)]
			err := readAt(f.r, f.window, from)
			if err != nil {
				return 0, err
			}
		}
		if i := bytes.Index(f.window[from-f.start:], []byte(signature)); i >= 0 {
			return from + int64(i), nil
		}
		from = f.start + int64(len(f.window)-len(signature)+1)
	}
	return 0, io.EOF
}

// readAt fills p.
func readAt(r io.ReaderAt, p []byte, offset int64) error {
	n, err := r.ReadAt(p, offset)
	switch {
	case n == len(p):
		return nil
	case errors.Is(err, io.EOF):
		return io.ErrUnexpectedEOF
	}
	return err
}

// size keeps a number from an archive from turning negative.
func size(n uint64) int64 { return int64(min(n, 1<<62)) }
