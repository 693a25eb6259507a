// Package redistest starts Debian's redis-server for tests, alone or under
// Sentinel, on free loopback ports.
package redistest

import (
	"bufio"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/postern/postern/internal/testkit/proctest"
)

// Server is one redis-server. It ends with the test.
type Server struct {
	// Addr is "127.0.0.1:PORT", and stays the same over a restart.
	Addr string

	t       testing.TB
	port    string
	args    []string
	process *proctest.Process
}

// Start runs a server whose data outlasts Stop and Kill. Each setting is a line
// of redis.conf, such as "requirepass secret".
func Start(t testing.TB, settings ...string) *Server {
	t.Helper()
	return start(t, append([]string{`save ""`, "appendonly yes", "appendfsync no"}, settings...))
}

func start(t testing.TB, settings []string, flags ...string) *Server {
	t.Helper()
	dir := t.TempDir()
	port := strconv.Itoa(proctest.FreePort(t))
	file := filepath.Join(dir, "redis.conf")
	lines := append([]string{"bind 127.0.0.1", "port " + port, "dir " + strconv.Quote(dir)}, settings...)
	if err := os.WriteFile(file, []byte(strings.Join(lines, "\n")+"\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	s := &Server{Addr: "127.0.0.1:" + port, t: t, port: port, args: append([]string{file}, flags...)}
	s.Restart()
	return s
}

// URL returns "redis://127.0.0.1:PORT".
func (s *Server) URL() string { return "redis://" + s.Addr }

// Client returns a plain client, to plant data and to look at it.
func (s *Server) Client() *redis.Client {
	client := redis.NewClient(&redis.Options{Addr: s.Addr})
	s.t.Cleanup(func() { _ = client.Close() })
	return client
}

// Stop shuts the server down.
func (s *Server) Stop() { s.process.Stop() }

// Kill ends the server as kill -9 does.
func (s *Server) Kill() { s.process.Kill() }

// Suspend leaves connections open and unanswered until Resume.
func (s *Server) Suspend() { s.process.Signal(syscall.SIGSTOP) }

// Resume undoes Suspend.
func (s *Server) Resume() { s.process.Signal(syscall.SIGCONT) }

// Restart starts the server again, stopping it first if it runs, and waits
// until it has loaded its data.
func (s *Server) Restart() {
	s.t.Helper()
	if s.process != nil {
		s.Stop()
	}
	s.process = proctest.Start(s.t, proctest.Find(s.t, "redis-server", "redis-server"), s.args...)
	s.process.WaitFor("Redis to answer", s.answers)
}

// answers needs no password: a refusal shows as well that the server is up.
func (s *Server) answers() bool {
	conn, err := net.DialTimeout("tcp", s.Addr, time.Second)
	if err != nil {
		return false
	}
	defer func() { _ = conn.Close() }()
	_ = conn.SetDeadline(time.Now().Add(time.Second))
	if _, err := conn.Write([]byte("PING\r\n")); err != nil {
		return false
	}
	reply, err := bufio.NewReader(conn).ReadString('\n')
	return err == nil && !strings.HasPrefix(reply, "-LOADING")
}
