package message

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
)

// spoolMemory is the most that a Spool keeps in memory.
const spoolMemory = 1 << 20

// Spool holds a body: in memory while it is small, then in a file that has no
// name, so that a crash leaves no mail behind. One goroutine writes it; once it
// is written, any number may read it. A nil Spool reads as empty.
type Spool struct {
	dir    string
	memory []byte
	file   *os.File
	size   int64
	err    error // once set, the body is not whole and nobody may read it
}

// NewSpool returns an empty Spool whose file, if it needs one, is made in dir.
// An empty dir means the system's folder for temporary files.
func NewSpool(dir string) *Spool {
	return &Spool{dir: dir}
}

// Write adds p. It is not buffered, so a full disk shows here. After an error,
// every later Write and every new Reader fails too.
func (s *Spool) Write(p []byte) (int, error) {
	if s.err != nil {
		return 0, s.err
	}
	if err := s.store(p); err != nil {
		s.err = fmt.Errorf("spooling the message: %w", err)
		return 0, s.err
	}
	s.size += int64(len(p))
	return len(p), nil
}

func (s *Spool) store(p []byte) error {
	if s.file == nil {
		if len(s.memory)+len(p) <= spoolMemory {
			s.memory = append(s.memory, p...)
			return nil
		}
		if err := s.spill(); err != nil {
			return err
		}
	}
	_, err := s.file.Write(p)
	return err
}

func (s *Spool) spill() (err error) {
	if s.file, err = os.CreateTemp(s.dir, "postern-spool-"); err != nil {
		return err
	}
	if err := os.Remove(s.file.Name()); err != nil {
		return err
	}
	_, err = s.file.Write(s.memory)
	s.memory = nil
	return err
}

// Size is the number of bytes written.
func (s *Spool) Size() int64 {
	if s == nil {
		return 0
	}
	return s.size
}

// Reader returns a new reader of all that has been written so far.
func (s *Spool) Reader() io.Reader {
	switch {
	case s == nil:
		return bytes.NewReader(nil)
	case s.err != nil:
		return failedReader{s.err}
	case s.file != nil:
		return io.NewSectionReader(s.file, 0, s.size)
	}
	return bytes.NewReader(s.memory)
}

// ReadAt reads at any offset of what has been written.
func (s *Spool) ReadAt(p []byte, offset int64) (int, error) {
	switch {
	case s == nil:
		return 0, io.EOF
	case s.err != nil:
		return 0, s.err
	case s.file != nil:
		return s.file.ReadAt(p, offset)
	}
	return bytes.NewReader(s.memory).ReadAt(p, offset)
}

// Close releases the file, whose readers then fail. It may be called twice,
// and while a check that has timed out is still reading.
func (s *Spool) Close() error {
	if s == nil || s.file == nil {
		return nil
	}
	if err := s.file.Close(); !errors.Is(err, os.ErrClosed) {
		return err
	}
	return nil
}

type failedReader struct{ err error }

func (r failedReader) Read([]byte) (int, error) { return 0, r.err }
