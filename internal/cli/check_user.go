package cli

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/user"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/host/setup"
)

// The user and the folder that the packaged units have.
const (
	daemonUser   = "postern"
	policyFolder = "/etc/postern"
)

// checkAccess returns the failures of the tables' servers and the history. It tries them as the
// daemons' user if it can, since a server may let root in and not that user.
func checkAccess(env *environment, s *setup.Setup, name string) (failures []error, err error) {
	tried := false
	err = loadAsDaemon(env, s, name, func(theirs *setup.Setup) { failures, tried = tryServers(env, theirs), true })
	if err == nil && !tried {
		failures = tryServers(env, s)
	}
	return failures, err
}

func tryServers(env *environment, s *setup.Setup) (failures []error) {
	for _, failure := range s.Lists.TryServers(env.ctx) {
		failures = append(failures, fmt.Errorf("the table %w", failure))
	}
	if s.History != nil {
		failures = append(failures, s.History.Check(env.ctx))
	}
	return slices.DeleteFunc(failures, func(err error) bool { return err == nil })
}

// loadAsDaemon loads the policy once more, as the daemons' user, and gives it to
// try. Root can read files that would keep them from starting.
func loadAsDaemon(env *environment, s *setup.Setup, name string, try func(*setup.Setup)) error {
	account, err := user.Lookup(cmp.Or(name, daemonUser))
	switch {
	case name == "" && (account == nil || os.Geteuid() != 0):
		return nil
	case err != nil:
		return fmt.Errorf("--user: %w", err)
	case account.Uid == strconv.Itoa(os.Geteuid()):
		return nil
	case os.Geteuid() != 0:
		return fmt.Errorf("--user: only root can check as %s", name)
	}
	path, err := filepath.Abs(env.config)
	if err != nil {
		return err
	}
	return asUser(account, func() error {
		// A file in a private folder is a draft, which no daemon will be started on.
		_, err := os.Stat(path)
		if name == "" && errors.Is(err, fs.ErrPermission) && !strings.HasPrefix(path, policyFolder+"/") {
			return nil
		}
		err = env.withPolicy(func(theirs *setup.Setup) error {
			try(theirs)
			return stateAccess(s, filepath.Dir(path))
		})
		if err != nil {
			return fmt.Errorf("%w\n%s: FAILED: the daemons run as %s, who lacks that access. Grant it with chgrp and chmod, or name their user with --user",
				err, env.config, account.Username)
		}
		return nil
	})
}

// stateAccess looks at an SQLite store that exists, since loading does not open it.
func stateAccess(s *setup.Setup, dir string) error {
	path, isFile, err := config.SQLitePath(cmp.Or(s.Config.State.URL, "sqlite:state.db"), dir)
	if !isFile || err != nil {
		return err
	}
	err = unix.Faccessat(unix.AT_FDCWD, path, unix.R_OK|unix.W_OK, unix.AT_EACCESS)
	if errors.Is(err, fs.ErrPermission) {
		return fmt.Errorf("state.url: %s cannot be read and written: %w", path, err)
	}
	return nil
}

// asUser runs work with the effective ids of account, in every thread.
func asUser(account *user.User, work func() error) (err error) {
	uid, gid, groups, err := idsOf(account)
	if err != nil {
		return err
	}
	ownGroups, err := os.Getgroups()
	if err != nil {
		return err
	}
	ownGID := os.Getegid()
	defer func() {
		err = errors.Join(err, syscall.Seteuid(0), syscall.Setegid(ownGID), syscall.Setgroups(ownGroups))
	}()
	err = errors.Join(syscall.Setgroups(groups), syscall.Setegid(gid), syscall.Seteuid(uid))
	if err != nil {
		return fmt.Errorf("cannot become %s, to try its access; give --user root to do without: %w", account.Username, err)
	}
	return work()
}

func idsOf(account *user.User) (uid, gid int, groups []int, err error) {
	texts, err := account.GroupIds()
	if err != nil {
		return 0, 0, nil, err
	}
	var ids []int
	for _, text := range append([]string{account.Uid, account.Gid}, texts...) {
		id, err := strconv.Atoi(text)
		if err != nil {
			return 0, 0, nil, err
		}
		ids = append(ids, id)
	}
	return ids[0], ids[1], ids[1:], nil
}
