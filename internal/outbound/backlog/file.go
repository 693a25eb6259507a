package backlog

import (
	"errors"
	"os"
	"syscall"
)

// AppendFile adds all of data to a file, or none of it, so that a full disk
// leaves no half record. The file is opened afresh each time: it may be rotated
// by renaming it, with no signal, and several processes may share it.
func AppendFile(path string, data []byte) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o640)
	if err != nil {
		return err
	}
	return errors.Join(appendWhole(f, data), f.Close())
}

func appendWhole(f *os.File, data []byte) error {
	if err := syscall.Flock(int(f.Fd()), syscall.LOCK_EX); err != nil {
		return &os.PathError{Op: "lock", Path: f.Name(), Err: err}
	}
	before, err := f.Stat()
	if err != nil {
		return err
	}
	n, err := f.Write(data)
	if err != nil && n > 0 {
		return errors.Join(err, f.Truncate(before.Size()))
	}
	return err
}
