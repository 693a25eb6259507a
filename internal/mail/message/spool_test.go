package message

import (
	"bytes"
	"errors"
	"io"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"testing"
)

func TestSpool(t *testing.T) {
	for _, size := range []int{0, spoolMemory, spoolMemory + 1, 3 * spoolMemory} {
		dir, want := t.TempDir(), bytes.Repeat([]byte("1234567"), size/7+1)[:size]
		s := NewSpool(dir)
		if _, err := io.Copy(s, io.LimitReader(bytes.NewReader(want), int64(size))); err != nil {
			t.Fatal(err)
		}
		if (s.file != nil) != (size > spoolMemory) || s.Size() != int64(size) {
			t.Errorf("%d bytes: size %d, file %v", size, s.Size(), s.file)
		}
		if names, err := os.ReadDir(dir); err != nil || len(names) > 0 {
			t.Errorf("%d bytes: the folder holds %v, %v", size, names, err)
		}
		var readers sync.WaitGroup
		for range 3 {
			readers.Go(func() {
				if got, err := io.ReadAll(s.Reader()); err != nil || !bytes.Equal(got, want) {
					t.Errorf("%d bytes: read %d, %v", size, len(got), err)
				}
			})
		}
		readers.Wait()
		if err := errors.Join(s.Close(), s.Close()); err != nil {
			t.Error(err)
		}
	}
}

func TestSpoolThatFailedYieldsNoPartialBody(t *testing.T) {
	full, err := os.OpenFile("/dev/full", os.O_WRONLY, 0)
	if err != nil {
		t.Fatal(err)
	}
	for want, s := range map[error]*Spool{
		syscall.ENOSPC: {file: full},
		os.ErrNotExist: NewSpool(filepath.Join(t.TempDir(), "missing")),
	} {
		_, first := s.Write(make([]byte, spoolMemory+1))
		_, later := s.Write([]byte("x"))
		_, read := io.ReadAll(s.Reader())
		for _, err := range []error{first, later, read} {
			if !errors.Is(err, want) {
				t.Errorf("got %v, want %v", err, want)
			}
		}
		if err := s.Close(); err != nil {
			t.Error(err)
		}
	}
}
