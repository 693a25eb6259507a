package queue

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/safetext"
	"github.com/postern/postern/internal/task"
)

// MTA is one MTA's commands for its queue.
type MTA interface {
	list(ctx context.Context) ([]Held, error)
	release(ctx context.Context, id string) error
	deliver(ctx context.Context, id string) error // without waiting for the outcome
	remove(ctx context.Context, id string) error
}

// programs has, for each MTA, the names of a program that shows it to be installed.
// The command "sendmail" shows nothing, since every MTA has one.
var programs = map[string][]string{
	"postfix":  {"postsuper"},
	"exim":     {"exim4", "exim"},
	"sendmail": {"/usr/libexec/sendmail/sendmail", "sendmail.sendmail"},
}

func findProgram(names ...string) (path string) {
	for _, name := range names {
		if path, err := exec.LookPath(name); err == nil {
			return path
		}
	}
	return ""
}

// FindMTA returns the commands of the MTA with that name, or of the only one installed if
// name is empty. config is Postfix's folder or the others' file, if it is not the usual one.
func FindMTA(name, config string) (MTA, error) {
	if name == "" {
		installed := slices.DeleteFunc(slices.Sorted(maps.Keys(programs)), func(mta string) bool { return findProgram(programs[mta]...) == "" })
		if len(installed) != 1 {
			return nil, fmt.Errorf("the MTAs found in PATH are %q; name yours with --mta", installed)
		}
		name = installed[0]
	}
	path := findProgram(programs[name]...)
	if name == "sendmail" && path == "" {
		path = findProgram("sendmail")
	}
	switch {
	case programs[name] == nil:
		return nil, fmt.Errorf("--mta is postfix, exim or sendmail, not %q", name)
	case path == "":
		return nil, fmt.Errorf("the commands of %s are not in PATH", name)
	case name == "postfix":
		return postfix{super: newCommand(path, "-c", config), queue: newCommand("postqueue", "-c", config)}, nil
	case name == "exim":
		return exim{newCommand(path, "-C", config)}, nil
	case config == "":
		return sendmail{command{path, "-Am"}}, nil // not the queue of submit.cf
	}
	return sendmail{newCommand(path, "-C", config)}, nil
}

// command is a program and its first arguments. No shell is ever involved.
type command []string

func newCommand(path, configFlag, config string) command {
	if config == "" {
		return command{path}
	}
	return command{path, configFlag, config}
}

func (c command) with(ctx context.Context, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, c[0], slices.Concat(c[1:], args)...)
	cmd.WaitDelay = time.Second
	return cmd
}

func (c command) run(ctx context.Context, args ...string) error {
	cmd := c.with(ctx, args...)
	said, err := cmd.CombinedOutput()
	return failure(cmd, err, string(said))
}

// eachLine reads a listing as it comes, since most of a large queue is not held.
func (c command) eachLine(ctx context.Context, read func(line string) error, args ...string) error {
	cmd := c.with(ctx, args...)
	var said strings.Builder
	cmd.Stderr = &said
	stdout, err := cmd.StdoutPipe()
	if err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		return err
	}
	readErr := eachLine(stdout, read)
	_, _ = io.Copy(io.Discard, stdout) // or it would never end
	err = cmd.Wait()
	return failure(cmd, errors.Join(err, readErr), said.String())
}

func eachLine(r io.Reader, read func(line string) error) error {
	const maxLine = 64 << 20 // Postfix puts all of a message's recipients on one
	lines := bufio.NewScanner(r)
	lines.Buffer(nil, maxLine)
	for lines.Scan() {
		if err := read(lines.Text()); err != nil {
			return err
		}
	}
	return lines.Err()
}

// start leaves a delivery to itself. It may take minutes, and should outlive the helper.
func (c command) start(args ...string) error {
	cmd := c.with(context.Background(), args...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	if err := cmd.Start(); err != nil {
		return err
	}
	task.Go("waiting for the MTA", func() { _ = cmd.Wait() }) // the MTA logs how it went
	return nil
}

func failure(cmd *exec.Cmd, err error, said string) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w: %.500s", cmd, err, strings.TrimSpace(said))
}

func spell(s string) string { return safetext.Line(address.Parse(s).String()) }
