package cli

import (
	"fmt"
	"io/fs"
	"os"
	"os/user"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/postern/postern/internal/host/setup"
)

// tryAsDaemon says what will keep the daemons from the files that a new policy
// names, or from those tables' servers.
func tryAsDaemon(env *environment, files []string) []string {
	if len(files) == 0 {
		return nil
	}
	notes := unreadable(daemonUser, files)
	if len(notes) > 0 {
		return notes
	}
	err := env.withPolicy(func(s *setup.Setup) error {
		failures, err := checkAccess(env, s, "")
		for _, failure := range failures {
			notes = append(notes, fmt.Sprintf("Mail that needs it is deferred until it answers: %v", failure))
		}
		return err
	})
	if err != nil {
		notes = append(notes, err.Error())
	}
	return notes
}

// unreadable gives the cure for each file that the account cannot read. That is
// an ACL, since Postfix needs the file's group to stay, and others must not see
// the password in it.
func unreadable(name string, files []string) (notes []string) {
	look := func(may func(path string, access uint32) bool) {
		for _, file := range files {
			if cure := cureFor(name, file, may); cure != "" {
				notes = append(notes, fmt.Sprintf("The daemons run as %s, who cannot read %s, and so will not start. "+
					"Allow it with setfacl, from the package acl: %s", name, file, cure))
			}
		}
	}
	account, err := user.Lookup(name)
	if err == nil && os.Geteuid() == 0 {
		err = asUser(account, func() error { look(mayAccess); return nil })
		if err == nil {
			return notes
		}
	}
	look(anyoneMayAccess) // the account is yet to be made, or cannot be tried
	return notes
}

func cureFor(name, file string, may func(path string, access uint32) bool) string {
	if target, err := filepath.EvalSymlinks(file); err == nil {
		file = target
	}
	var commands []string
	for path, access, letter := file, uint32(unix.R_OK), "r"; path != "/"; path, access, letter = filepath.Dir(path), unix.X_OK, "x" {
		if !may(path, access) {
			commands = append(commands, fmt.Sprintf("setfacl -m u:%s:%s %s", name, letter, path))
		}
	}
	return strings.Join(commands, "; ")
}

func mayAccess(path string, access uint32) bool {
	return unix.Faccessat(unix.AT_FDCWD, path, access, unix.AT_EACCESS) == nil
}

func anyoneMayAccess(path string, access uint32) bool {
	info, err := os.Stat(path)
	return err == nil && info.Mode()&fs.FileMode(access) != 0
}
