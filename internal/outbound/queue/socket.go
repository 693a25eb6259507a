package queue

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"

	"github.com/postern/postern/internal/net/listen"
)

// Listen opens a socket at path that only the named user and root can use.
func Listen(path, userName string) (net.Listener, error) {
	owner, err := user.Lookup(userName)
	if err != nil {
		return nil, fmt.Errorf("this machine has no user %q", userName)
	}
	uid, err := strconv.Atoi(owner.Uid)
	if err != nil {
		return nil, err
	}
	if err := checkFolder(filepath.Dir(path)); err != nil {
		return nil, err
	}
	l, err := listen.Unix(path, 0o600, "")
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	if err := os.Lchown(path, uid, -1); err != nil {
		return nil, errors.Join(err, l.Close())
	}
	return l, nil
}

// checkFolder refuses a folder in which another user could swap the socket for a file
// that root would then give away.
func checkFolder(dir string) error {
	info, err := os.Stat(dir)
	if err != nil {
		return err
	}
	owner := int(info.Sys().(*syscall.Stat_t).Uid)
	if owner != 0 && owner != os.Geteuid() || info.Mode()&0o022 != 0 && info.Mode()&fs.ModeSticky == 0 {
		return fmt.Errorf("others than root can write to %s; put the socket in a folder such as /run", dir)
	}
	return nil
}

// Inherited returns the socket that systemd has passed, as sd_listen_fds(3) describes.
func Inherited() (net.Listener, error) {
	if os.Getenv("LISTEN_PID") != strconv.Itoa(os.Getpid()) || os.Getenv("LISTEN_FDS") != "1" {
		return nil, errors.New("systemd has passed no socket; enable postern-queue.socket, or give --listen")
	}
	const firstFD = 3
	file := os.NewFile(firstFD, "systemd's socket")
	defer func() { _ = file.Close() }() // the listener has a copy, which the MTA's commands do not inherit
	l, err := net.FileListener(file)
	if err != nil {
		return nil, err
	}
	if l.Addr().Network() != "unix" {
		return nil, errors.Join(errors.New("the socket must be a unix socket, since its owner is all that guards it"), l.Close())
	}
	return l, nil
}
