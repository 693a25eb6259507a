package listen

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"
)

// socketFile is a unix listener that removes its file on Close, unless a
// successor has put its own there.
type socketFile struct {
	*net.UnixListener
	path string
	file fs.FileInfo
}

func (s *socketFile) Close() error {
	if now, err := os.Lstat(s.path); err == nil && os.SameFile(now, s.file) {
		_ = os.Remove(s.path) // one that stays is replaced at the next start
	}
	return s.UnixListener.Close()
}

// Unix listens on a socket file with that mode and group, in place of any stale one.
func Unix(path string, mode fs.FileMode, group string) (net.Listener, error) {
	gid, err := GroupID(group)
	if err != nil {
		return nil, fmt.Errorf("socket_group: %w", err)
	}
	if err := removeStale(path); err != nil {
		return nil, err
	}
	config := net.ListenConfig{Control: ownerOnly}
	listener, err := config.Listen(context.Background(), "unix", path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("the folder %s does not exist", filepath.Dir(path))
	} else if err != nil {
		return nil, err
	}
	file, err := setPermissions(path, mode, gid)
	if err != nil {
		_ = listener.Close()
		return nil, err
	}
	socket := &socketFile{listener.(*net.UnixListener), path, file}
	socket.SetUnlinkOnClose(false)
	return socket, nil
}

// ownerOnly keeps others out between bind and chmod: Linux gives the new file
// the socket's own mode. Other systems refuse the call, and go by the umask.
func ownerOnly(_, _ string, socket syscall.RawConn) error {
	return socket.Control(func(fd uintptr) { _ = syscall.Fchmod(int(fd), 0o600) })
}

func setPermissions(path string, mode fs.FileMode, gid int) (fs.FileInfo, error) {
	if gid >= 0 {
		if err := os.Lchown(path, -1, gid); err != nil {
			return nil, fmt.Errorf("the daemon's user must be a member of socket_group: %w", err)
		}
	}
	if err := os.Chmod(path, mode); err != nil {
		return nil, err
	}
	return os.Lstat(path)
}

// GroupID takes a group's name or number. It returns -1 when no group is named.
func GroupID(group string) (int, error) {
	if group == "" {
		return -1, nil
	}
	if gid, err := strconv.ParseUint(group, 10, 31); err == nil {
		return int(gid), nil
	}
	found, err := user.LookupGroup(group)
	if _, unknown := errors.AsType[user.UnknownGroupError](err); unknown {
		return 0, fmt.Errorf("this machine has no group %q", group)
	} else if err != nil {
		return 0, err
	}
	return strconv.Atoi(found.Gid)
}

// removeStale removes the socket that a killed daemon left, and nothing else.
func removeStale(path string) error {
	file, err := os.Lstat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return err
	case file.Mode().Type() != fs.ModeSocket:
		return errors.New("a file that is not a socket is in the way; move it, or choose another path")
	}
	conn, err := net.Dial("unix", path)
	switch {
	case errors.Is(err, syscall.ECONNREFUSED):
		return os.Remove(path)
	case err == nil:
		_ = conn.Close()
	case !errors.Is(err, syscall.EAGAIN): // which is a live daemon's full backlog
		return fmt.Errorf("cannot tell whether the socket is in use: %w", err)
	}
	return errInUse
}
