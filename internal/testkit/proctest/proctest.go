// Package proctest runs real programs for tests. A program that is missing
// fails the test and names its Debian package. One that starts gets a process
// group of its own, so that its children end with it when the test does, and
// its output is shown if the test fails. Under -short, which is how "make unit"
// runs, a test that asks for a program is skipped.
package proctest

import (
	"bytes"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

// stopGrace is how long a program has between SIGTERM and SIGKILL.
const stopGrace = 5 * time.Second

// Needs leaves the test to "make integration", because it needs more than Go and
// a shell. Find calls it, so it is only for what Find does not find.
func Needs(t testing.TB, what string) {
	t.Helper()
	if testing.Short() {
		t.Skipf("NOT RUN: this needs %s; make integration runs it", what)
	}
}

// Find returns the path of program, which may be in an sbin folder that is not
// on PATH.
func Find(t testing.TB, program, debianPackage string) string {
	t.Helper()
	Needs(t, program)
	for _, name := range []string{program, "/usr/sbin/" + program, "/sbin/" + program} {
		if path, err := exec.LookPath(name); err == nil {
			return path
		}
	}
	t.Fatalf("%s is not installed; it is in the Debian package %s", program, debianPackage)
	return ""
}

// Process is a program that a test has started.
type Process struct {
	t      testing.TB
	name   string
	pid    int
	output Buffer
	done   chan struct{}
	err    error // set before done is closed
}

// Start runs a program until it is stopped or the test ends.
func Start(t testing.TB, path string, args ...string) *Process {
	t.Helper()
	return StartCmd(t, exec.Command(path, args...))
}

// StartCmd is Start for a command that needs a folder, an environment or a
// user of its own. Streams that cmd leaves unset are collected as its output.
func StartCmd(t testing.TB, cmd *exec.Cmd) *Process {
	t.Helper()
	p := &Process{t: t, name: filepath.Base(cmd.Path), done: make(chan struct{})}
	if cmd.Stdout == nil {
		cmd.Stdout = &p.output
	}
	if cmd.Stderr == nil {
		cmd.Stderr = &p.output
	}
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{}
	}
	cmd.SysProcAttr.Setpgid = true
	cmd.WaitDelay = time.Second // a child may outlive it and hold the pipes open
	if err := cmd.Start(); err != nil {
		t.Fatalf("starting %s: %v", p.name, err)
	}
	p.pid = cmd.Process.Pid
	go func() {
		p.err = cmd.Wait()
		_ = syscall.Kill(-p.pid, syscall.SIGKILL) // children left behind
		close(p.done)
	}()
	t.Cleanup(func() {
		p.Stop()
		if t.Failed() {
			t.Logf("output of %s:\n%s", p.name, p.Output())
		}
	})
	return p
}

// PID returns the id of the process, which is also that of its group.
func (p *Process) PID() int { return p.pid }

// Output returns what the program has written so far, on both streams.
func (p *Process) Output() string { return p.output.String() }

// Omit keeps further lines that hold one of texts out of the output, for a run so long
// that they would fill the memory.
func (p *Process) Omit(texts ...string) {
	p.output.mu.Lock()
	defer p.output.mu.Unlock()
	p.output.omitted = texts
}

// Exited reports whether the program has ended.
func (p *Process) Exited() bool {
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}

// Wait waits for the program to end by itself and returns how it ended.
func (p *Process) Wait() error {
	p.t.Helper()
	WaitFor(p.t, p.name+" to exit", p.Exited)
	return p.err
}

// Signal sends sig to the program's group, unless the program has ended.
func (p *Process) Signal(sig syscall.Signal) {
	if !p.Exited() {
		_ = syscall.Kill(-p.pid, sig)
	}
}

// Stop ends the program with SIGTERM or, if it lingers, with SIGKILL.
func (p *Process) Stop() {
	p.Signal(syscall.SIGTERM)
	p.Signal(syscall.SIGCONT) // the test may have suspended it
	select {
	case <-p.done:
	case <-time.After(stopGrace):
		p.Kill()
	}
}

// Kill ends the program as kill -9 does.
func (p *Process) Kill() {
	p.Signal(syscall.SIGKILL)
	<-p.done
}

// WaitFor is like the function WaitFor, but fails at once if the program ends
// first.
func (p *Process) WaitFor(what string, holds func() bool) {
	p.t.Helper()
	WaitFor(p.t, what, func() bool {
		exited := p.Exited()
		if holds() {
			return true
		}
		if exited {
			p.t.Fatalf("%s exited (%v) while waiting for %s", p.name, p.err, what)
		}
		return false
	})
}

// WaitOutput waits until the program has written text.
func (p *Process) WaitOutput(text string) {
	p.t.Helper()
	p.WaitFor("the output "+text, func() bool { return strings.Contains(p.Output(), text) })
}

// WaitListening waits until the program accepts connections at address.
func (p *Process) WaitListening(network, address string) {
	p.t.Helper()
	p.WaitFor("a listener on "+address, func() bool { return Listening(network, address) })
}

// Buffer gathers output that a test reads while it is being written.
type Buffer struct {
	mu      sync.Mutex
	buf     bytes.Buffer
	omitted []string
}

func (b *Buffer) Write(data []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.omitted == nil {
		return b.buf.Write(data)
	}
	for piece := range bytes.Lines(data) {
		start := bytes.LastIndexByte(b.buf.Bytes(), '\n') + 1
		b.buf.Write(piece)
		line := b.buf.Bytes()[start:]
		holds := func(text string) bool { return bytes.Contains(line, []byte(text)) }
		if bytes.HasSuffix(line, []byte("\n")) && slices.ContainsFunc(b.omitted, holds) {
			b.buf.Truncate(start)
		}
	}
	return len(data), nil
}

func (b *Buffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buf.String()
}
