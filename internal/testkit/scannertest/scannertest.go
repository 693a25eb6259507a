// Package scannertest starts the real programs behind the built-in checks, for
// tests. Each listens on a free loopback port, has a few rules of the test's
// own so that it starts quickly, and contacts nothing. Its log is its Output.
package scannertest

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/postern/postern/internal/testkit/proctest"
)

// Text that a message's body can hold to get a known result.
const (
	// GTUBE is the standard test spam. Rspamd rejects it with a score of 15,
	// and Spamd gives it 1000.
	GTUBE = "XJS*C4JDBQADN1.NSBN3*2IDNEN*GTUBE-STANDARD-ANTI-UBE-TEST-EMAIL*C.34X"
	// Middling gets the symbol MIDDLING and MiddlingScore from Rspamd and
	// Spamd, which is a hit for both.
	Middling      = "a middling offer"
	MiddlingScore = 7.0
	// Virus is found by Clamd, under the name VirusName.
	Virus     = "postern test virus"
	VirusName = "Postern.Test.UNOFFICIAL"
)

// Scanner is a running program.
type Scanner struct {
	*proctest.Process
	Addr string // "127.0.0.1:PORT"

	command []string
}

// Restart starts the program again on the same address, killing it first if it runs.
func (s *Scanner) Restart(t testing.TB) {
	t.Helper()
	s.Kill()
	s.Process = proctest.Start(t, s.command[0], s.command[1:]...)
	t.Cleanup(s.Kill)
	s.WaitListening("tcp", s.Addr)
}

func start(t testing.TB, addr, program, debianPackage string, args ...string) *Scanner {
	t.Helper()
	path := proctest.Find(t, program, debianPackage)
	process := proctest.Start(t, path, args...)
	process.WaitListening("tcp", addr)
	return &Scanner{Process: process, Addr: addr, command: append([]string{path}, args...)}
}

// openDir is a folder for a program that gives up root before it reads its files.
func openDir(t testing.TB) string {
	t.Helper()
	dir := t.TempDir()
	if err := errors.Join(os.Chmod(dir, 0o755), os.Chmod(filepath.Dir(dir), 0o755)); err != nil {
		t.Fatal(err)
	}
	return dir
}

// write creates a file and returns its path.
func write(t testing.TB, dir, name, text string) string {
	t.Helper()
	path := filepath.Join(dir, name)
	if err := os.WriteFile(path, []byte(text), 0o644); err != nil {
		t.Fatal(err)
	}
	return path
}
