package sqlitestore

import (
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"sync"
	"syscall"
)

// access is what a connection may do.
type access int

const (
	writing access = iota
	reading
	// inspecting is reading that leaves no file behind, and opens afresh for
	// each batch.
	inspecting
)

var errNothingStored = errors.New("nothing is stored yet")

// file is what the reader and the writer both know of the file on disk.
type file struct {
	path string

	mu        sync.Mutex
	condemned fs.FileInfo // the file as it was when found corrupt
	fault     error
}

func (f *file) open(a access) (*conn, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	info, err := os.Stat(f.path)
	if errors.Is(err, fs.ErrNotExist) {
		if a != writing {
			return nil, errNothingStored
		}
		info, err = create(f.path)
	}
	if err != nil {
		return nil, err
	}
	if old := f.condemned; old != nil && os.SameFile(old, info) && old.Size() == info.Size() && old.ModTime().Equal(info.ModTime()) {
		return nil, f.fault
	}
	f.condemned = nil
	return connect(f.uri(a), a, info)
}

func (f *file) uri(a access) string {
	query := "mode=rw"
	if a == inspecting {
		query = "mode=ro"
		// With no log beside it, no daemon has the file open, and mode=ro alone
		// would make a log and leave it there.
		if _, err := os.Stat(f.beside("-wal")); errors.Is(err, fs.ErrNotExist) {
			query += "&immutable=1"
		}
	}
	return "file:" + url.PathEscape(f.path) + "?" + query
}

// beside names one of SQLite's side files, which follow a symbolic link.
func (f *file) beside(suffix string) string {
	if path, err := filepath.EvalSymlinks(f.path); err == nil {
		return path + suffix
	}
	return f.path + suffix
}

// still reports whether the file is the one that was opened, and has been neither
// removed nor replaced.
func (f *file) still(opened fs.FileInfo) bool {
	info, err := os.Stat(f.path)
	return err == nil && os.SameFile(opened, info)
}

func (f *file) isCondemned() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.condemned != nil
}

// condemn keeps both connections off a corrupt file until someone changes it.
// Otherwise its sound pages would go on being written.
func (f *file) condemn(cause error) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.condemned, _ = os.Stat(f.path)
	f.fault = fmt.Errorf("corrupt, and left as it is; move it away to start afresh (%s)", cause.Error())
	return f.fault
}

// create makes an empty file, which SQLite would make readable to all. The
// folder is locked, so that of two daemons only one clears away the side files
// of a database that was removed.
func create(path string) (fs.FileInfo, error) {
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return nil, err
	}
	defer func() { _ = dir.Close() }()
	if err := syscall.Flock(int(dir.Fd()), syscall.LOCK_EX); err != nil {
		return nil, fmt.Errorf("locking its folder: %w", err)
	}
	if info, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) {
		return info, err
	}
	_, _ = os.Remove(path+"-wal"), os.Remove(path+"-shm")
	made, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o660)
	if err != nil {
		return nil, err
	}
	defer func() { _ = made.Close() }()
	// A file that root makes with `postern state` must not lock the daemons out.
	if info, err := dir.Stat(); err == nil && os.Geteuid() == 0 {
		if owner, ok := info.Sys().(*syscall.Stat_t); ok {
			_ = made.Chown(int(owner.Uid), int(owner.Gid))
		}
	}
	return made.Stat()
}
