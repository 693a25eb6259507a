package source

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// quietPolls is how many polls must find a file as the one before did. At one
	// a second, a change is in force within three.
	quietPolls = 2
	// busyPolls is how long a file that never rests is taken to be half written.
	busyPolls = 30

	// A full disk takes the last block that it has, and no byte of the next.
	diskBlock   = 4096
	maxFileSize = 1 << 30
)

var (
	errZeroBytes = errors.New("the file is zero bytes long; to empty the list, leave a # comment in it")
	errCutShort  = errors.New("the file seems to be cut short, as by a full disk; if it is whole, add an empty line at its end")
)

// File is the type file:PATH. Relative paths start at dir.
func File(dir string) Type { return TableFile("file:", Whole, dir, nil) }

// TableFile is a type whose spec is the path of a file that holds patterns, or
// says how to reach a server. Each new version of the file is given to open.
func TableFile(prefix string, access Access, dir string, open func(path string, text []byte) (Table, error)) Type {
	return fileType(access, dir, file{prefix: prefix, open: open})
}

// BinaryFile is a TableFile that has no lines, and whose open tells a part from the whole.
func BinaryFile(prefix, dir string, open func(path string, data []byte) (Table, error)) Type {
	return fileType(ByValue, dir, file{prefix: prefix, open: open, binary: true})
}

// fileType makes each source as a copy of model.
func fileType(access Access, dir string, model file) Type {
	return Type{Prefix: model.prefix, Access: access, New: func(path string, _ bool) (Source, error) {
		if path == "" {
			return nil, errors.New(model.prefix + " needs a path after it")
		}
		if path[0] == '{' {
			return nil, errors.New(model.prefix + " takes the path of a file; put the lines between the braces in one")
		}
		if !filepath.IsAbs(path) {
			path = filepath.Join(dir, path)
		}
		f := model
		f.path = path
		return &f, nil
	}}
}

type file struct {
	prefix, path string
	open         func(path string, text []byte) (Table, error) // nil for a plain list
	settings     string                                        // that open goes by, so that a reload with others opens the file again
	indexed      bool                                          // see Copy
	binary       bool                                          // see BinaryFile

	stamp stamp
	quiet int // polls that have found this stamp again
	busy  int // polls since it changed without being read
	// read starts as false, so a file is looked at once more after loading: a
	// write in the same clock tick as the one before leaves the stamp as it was.
	read bool
}

// stamp changes whenever a file may have. The inode shows a rename or a new
// symbolic link, and the ctime a write that put the size and mtime back. A file
// that cannot be reached has the zero stamp.
type stamp struct {
	device, inode     uint64
	size              int64
	modified, changed unix.Timespec
}

func stampOf(path string) stamp {
	var st unix.Stat_t
	if unix.Stat(path, &st) != nil {
		return stamp{}
	}
	return stamp{uint64(st.Dev), st.Ino, st.Size, st.Mtim, st.Ctim} //nolint:unconvert // Dev is narrower on the BSDs
}

func (f *file) Name() string { return f.prefix + filepath.Clean(f.path) }

func (f *file) Read(_ context.Context, inForce Mark) (*Copy, error) {
	f.stamp, f.quiet, f.read = stampOf(f.path), 0, false
	text, err := readFile(f.path)
	if err != nil {
		return nil, err
	}
	written := stampOf(f.path).modified
	if inForce.Digest != 0 && time.Since(time.Unix(written.Unix())) < quietPolls*time.Second {
		return nil, nil // the writer may not be done; Poll will see
	}
	return f.copyOf(text, inForce), nil
}

func (f *file) Poll(_ context.Context, inForce Mark) (*Copy, error) {
	if now := stampOf(f.path); now == f.stamp {
		f.quiet++
	} else {
		f.stamp, f.quiet, f.read = now, 0, false
	}
	if f.read {
		return nil, nil
	}
	f.busy++
	settled := f.quiet >= quietPolls
	if !settled && (f.busy%(quietPolls+1) != 0 || f.open != nil) {
		return nil, nil
	}
	text, err := readFile(f.path)
	switch {
	case !settled || stampOf(f.path) != f.stamp:
		return f.soFar(text, inForce), nil
	case err != nil:
		f.busy = 0
		return nil, err // and try again, for descriptors may only have run out
	}
	f.read, f.busy = true, 0
	return f.copyOf(text, inForce), nil
}

// soFar gives the whole lines of a list that is still being written. They are
// taken early only if they add to the copy in force, since then no entry is lost.
func (f *file) soFar(text []byte, inForce Mark) *Copy {
	end := bytes.LastIndexByte(text, '\n') + 1
	if end == 0 || f.open != nil {
		return nil
	}
	if end < len(text) && end%2 == 1 && text[end] == 0 {
		end++ // the other half of a line break in UTF-16
	}
	appended := end > inForce.Size && digest(text[:inForce.Size]) == inForce.Digest
	if !appended && f.busy < busyPolls {
		return nil
	}
	c := f.copyOf(text[:end], inForce)
	c.Growing, f.busy = f.busy < busyPolls, f.busy%busyPolls
	return c
}

func (f *file) copyOf(text []byte, inForce Mark) *Copy {
	last := bytes.TrimSuffix(text, []byte{0})
	closed := bytes.HasSuffix(last, []byte("\n")) || bytes.HasSuffix(last, []byte("\r"))
	c := &Copy{Mark: Mark{Digest: digest(text), Size: len(text), closed: closed}, Path: f.path, Text: text, Indexed: f.indexed}
	if f.open != nil {
		c.Digest ^= maphash.String(seed, f.settings) << 1
		c.Open = func() (Table, error) { return f.open(f.path, text) }
	}
	// Each of these signs is common in a file that is whole, but two together are not.
	shorter, unclosed, atBlock := c.Size < inForce.Size, inForce.closed && !closed, c.Size%diskBlock == 0
	switch {
	case f.binary:
	case c.Size == 0:
		c.Absent = errZeroBytes
	case shorter && unclosed, shorter && atBlock, unclosed && atBlock:
		c.Damaged = errCutShort
	}
	return c
}

func digest(text []byte) uint64 { return maphash.Bytes(seed, text) | 1 }

func readFile(path string) ([]byte, error) {
	var text []byte
	info, err := os.Stat(path)
	switch {
	case err != nil:
	case !info.Mode().IsRegular(): // opening a pipe would wait for ever
		err = errors.New("it is not a regular file")
	case info.Size() > maxFileSize:
		err = errors.New("it is larger than 1 GiB")
	default:
		text, err = os.ReadFile(path)
	}
	if err == nil {
		return text, nil
	}
	if pathError, ok := errors.AsType[*os.PathError](err); ok {
		err = pathError.Err
	}
	return nil, fmt.Errorf("cannot read the list %s: %w", path, err)
}
