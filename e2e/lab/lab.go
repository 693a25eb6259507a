// Package lab runs Postern among real mail programs, for end-to-end tests.
//
// [Main] moves the test binary into namespaces of its own, where Postfix, Exim
// and sendmail look installed and loopback is the only network. Each server gets
// a fresh address in 127.100.0.0/16 and listens there on its usual ports, so
// tests run in parallel and the files in contrib need only their addresses
// changed. A client picks any other 127.x.y.z as the host that it comes from.
// Each MTA has its Debian package's configuration; docs/testing.md lists what differs.
//
//	l := lab.New(t)
//	postern := l.Postern(policy).Start(lab.Policyd, lab.Milterd)
//	inbox := l.Sink()
//	mx := l.Postfix(lab.PostfixConfig{
//		Postern: postern, Wiring: []string{"policy.cf", "milter.cf"}, NextHop: inbox.Addr,
//	})
//	lab.Dial(t, "127.0.0.9", mx.Addr).Send(lab.Message("Hello"), "a@example.net", "b@example.org").Expect("250")
//	inbox.Wait(t, "b@example.org")
//
// Everything stops when its test ends, and a failed test shows every log.
// Methods that a subtest may call take the subtest's t.
package lab

import (
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/postern/postern/internal/testkit/dnstest"
	"github.com/postern/postern/internal/testkit/proctest"
)

const (
	// Hostname is the name that an MTA has unless it is given another.
	Hostname = "mx.example.org"
	// Domain is the domain that Postfix and sendmail take mail for.
	Domain = "example.org"

	scratch = "/run/lab" // in memory, and seen only inside the sandbox
)

// Lab is one test's set of servers.
type Lab struct {
	// DNS is the system resolver of every program that this Lab starts.
	DNS *dnstest.Server

	t   testing.TB
	dir string
}

// New marks t as parallel and starts a DNS server with the given zone lines.
func New(t *testing.T, zone ...string) *Lab {
	t.Helper()
	if os.Getenv(stageVar) != stageTests {
		t.Fatal("this package's TestMain must call lab.Main")
	}
	t.Parallel()
	dir, err := os.MkdirTemp(scratch, "")
	must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	must(t, os.Chmod(dir, 0o755))

	ip := NewIP()
	l := &Lab{DNS: dnstest.StartAt(t, ip+":53", zone...), t: t, dir: dir}
	l.WriteFile("resolv.conf", "nameserver "+ip+"\n")
	return l
}

var hosts atomic.Uint32

// NewIP returns a loopback address that nothing else in this run uses.
func NewIP() string {
	n := hosts.Add(1)
	return netip.AddrFrom4([4]byte{127, 100, byte(n / 250), byte(n%250 + 1)}).String()
}

// WriteFile writes a file that every user can read into the Lab's folder, and
// returns its path.
func (l *Lab) WriteFile(name, text string) string {
	l.t.Helper()
	path := filepath.Join(l.dir, name)
	must(l.t, os.MkdirAll(filepath.Dir(path), 0o755))
	must(l.t, os.WriteFile(path, []byte(text), 0o644))
	return path
}

// mkdir makes a folder in the Lab's, for the user with the given id.
func (l *Lab) mkdir(name string, owner int) string {
	l.t.Helper()
	path := filepath.Join(l.dir, name)
	must(l.t, os.MkdirAll(path, 0o755))
	must(l.t, os.Chown(path, owner, owner))
	return path
}

// Command prepares a program to run with this Lab's DNS server as its resolver.
func (l *Lab) Command(program string, args ...string) *exec.Cmd {
	const script = `mount --bind "$0" /etc/resolv.conf && exec "$@"`
	// Failures name a process after its path, so unshare runs under an alias.
	alias := filepath.Join(l.dir, "as-"+filepath.Base(program))
	_ = os.Symlink("/usr/bin/unshare", alias) // it may be there already
	return exec.Command(alias, append([]string{"--mount", "sh", "-c", script, l.dir + "/resolv.conf", program}, args...)...)
}

// Start runs a program until the test ends.
func (l *Lab) Start(program string, args ...string) *proctest.Process {
	l.t.Helper()
	return proctest.StartCmd(l.t, l.Command(program, args...))
}

// Run runs a program that must succeed, and returns its standard output.
func (l *Lab) Run(t testing.TB, program string, args ...string) string {
	t.Helper()
	var stderr strings.Builder
	cmd := l.Command(program, args...)
	cmd.Stderr, cmd.WaitDelay = &stderr, time.Minute
	stdout, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s %s: %v\n%s%s", program, strings.Join(args, " "), err, stdout, &stderr)
	}
	return string(stdout)
}

// Contrib returns the text of a file under contrib, such as "postfix/policy.cf".
func Contrib(t testing.TB, name string) string {
	t.Helper()
	root, err := checkout()
	must(t, err)
	return readFile(t, filepath.Join(root, "contrib", name))
}

func readFile(t testing.TB, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	must(t, err)
	return string(text)
}

// checkout finds the top of the repository, above the package under test.
var checkout = sync.OnceValues(func() (string, error) {
	start, err := os.Getwd()
	if err != nil {
		return "", err
	}
	for dir := start; dir != "/"; dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			return dir, nil
		}
	}
	return "", fmt.Errorf("no go.mod above %s", start)
})

// substitute replaces text that must be there, so that a change in contrib
// cannot quietly leave a test with the wrong address.
func substitute(t testing.TB, text, old, replacement string) string {
	t.Helper()
	if !strings.Contains(text, old) {
		t.Fatalf("no %q to replace in:\n%s", old, text)
	}
	return strings.ReplaceAll(text, old, replacement)
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
