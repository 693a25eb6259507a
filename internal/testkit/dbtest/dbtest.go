// Package dbtest starts Debian's PostgreSQL, MariaDB and slapd for tests, each in
// a folder of its own and on a free loopback port. Each also listens on a unix
// socket, offers TLS, and has one account that needs a password.
package dbtest

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/postern/postern/internal/testkit/postmaptest"
	"github.com/postern/postern/internal/testkit/proctest"
	"github.com/postern/postern/internal/testkit/testca"
)

// The account that tables log in with, and the database that they read.
const (
	User     = "reader"
	Password = "0pen-s3same"
	Database = "mail"
)

// Server is what the kinds of server have in common. It ends with the test.
type Server struct {
	Kind   string // of table, as in "pgsql"
	Addr   string // "127.0.0.1:PORT", the same after a restart
	Port   int
	Dir    string // anyone may read it
	Socket string // as a table file names it
	CAFile string // vouches for the server, as 127.0.0.1 and as localhost
	// Connection is the lines of a table file that lead to the server.
	Connection string

	t                 testing.TB
	certFile, keyFile string
	command           func() *exec.Cmd
	answers           func() bool
	quit              syscall.Signal // ends it without waiting for its clients
	process           *proctest.Process
	tables            int
}

func newServer(t testing.TB, kind string) *Server {
	t.Helper()
	// Not t.TempDir: its path is too long for a socket, and closed to other users.
	dir, err := os.MkdirTemp("", kind)
	must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	must(t, os.Chmod(dir, 0o755))
	s := &Server{Kind: kind, Dir: dir, Port: proctest.FreePort(t), t: t, quit: syscall.SIGKILL}
	s.Addr = "127.0.0.1:" + strconv.Itoa(s.Port)
	ca := testca.New(t)
	s.CAFile, _ = ca.Write(t, dir, "ca")
	s.certFile, s.keyFile = ca.Issue("127.0.0.1", "localhost").Write(t, dir, "server")
	return s
}

// Table writes a table file of Connection and then these lines, which win over
// it. It returns the table's name, as in "pgsql:/path/1.cf".
func (s *Server) Table(lines ...string) string {
	s.t.Helper()
	s.tables++
	path := filepath.Join(s.Dir, fmt.Sprintf("%d.cf", s.tables))
	postmaptest.WriteFile(s.t, path, s.Connection+strings.Join(lines, "\n")+"\n")
	return s.Kind + ":" + path
}

// Restart starts the server on its data, killing it first if it runs, and waits
// until it answers.
func (s *Server) Restart() {
	s.t.Helper()
	s.Kill()
	s.process = proctest.StartCmd(s.t, s.command())
	s.t.Cleanup(func() {
		s.Resume()
		s.process.Signal(s.quit)
		_ = s.process.Wait()
	})
	s.process.WaitFor(s.Kind+" to answer", s.answers)
}

// Kill ends the server as kill -9 does.
func (s *Server) Kill() {
	if s.process == nil || s.process.Exited() {
		return
	}
	s.Suspend() // so that it makes no more children
	s.signalChildren(syscall.SIGKILL)
	s.process.Kill()
}

// Suspend leaves connections open and unanswered until Resume.
func (s *Server) Suspend() {
	s.process.Signal(syscall.SIGSTOP)
	s.signalChildren(syscall.SIGSTOP)
}

// Resume undoes Suspend.
func (s *Server) Resume() {
	s.signalChildren(syscall.SIGCONT)
	s.process.Signal(syscall.SIGCONT)
}

// signalChildren is for PostgreSQL, whose children leave its process group.
func (s *Server) signalChildren(signal syscall.Signal) {
	if s.process.Exited() {
		return // its id may be another's by now
	}
	parent := fmt.Sprintf("\nPPid:\t%d\n", s.process.PID())
	paths, _ := filepath.Glob("/proc/[0-9]*/status")
	for _, path := range paths {
		status, _ := os.ReadFile(path) // the process may have ended
		pid, err := strconv.Atoi(filepath.Base(filepath.Dir(path)))
		if err == nil && strings.Contains(string(status), parent) {
			_ = syscall.Kill(pid, signal)
		}
	}
}

func (s *Server) run(cmd *exec.Cmd) {
	s.t.Helper()
	output, err := cmd.CombinedOutput()
	if err != nil {
		s.t.Fatalf("%s: %v\n%s", cmd, err, output)
	}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
