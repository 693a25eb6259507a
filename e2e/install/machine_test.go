// Package install_test installs Postern as an operator would, on copies of this
// machine that are thrown away, and runs what was installed.
package install_test

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/postern/postern/e2e/lab"
	"github.com/postern/postern/internal/testkit/proctest"
)

func TestMain(m *testing.M) {
	// The tests build, and have no network, so root's Go must have the modules.
	if output, err := exec.Command("go", "list", "-deps", "../../cmd/postern").CombinedOutput(); err != nil {
		fmt.Fprintf(os.Stderr, "getting the modules: %v\n%s", err, output)
		os.Exit(1)
	}
	lab.Main(m)
}

const (
	work   = "/run/install" // in the sandbox's own /run
	clone  = work + "/clone"
	policy = "/etc/postern/postern.toml"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func output(t *testing.T, cmd *exec.Cmd) string {
	t.Helper()
	text, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, text)
	}
	return strings.TrimSpace(string(text))
}

// cloneCheckout commits the checkout as it is now to a new repository, tags that
// v1.2.3, and clones it by URL.
func cloneCheckout(t *testing.T) {
	t.Helper()
	proctest.Find(t, "git", "git")
	script := `export GIT_CONFIG_GLOBAL=/dev/null
		git init -q --bare "$0"
		in_origin() { git -C ../.. --git-dir "$0" --work-tree . -c user.name=test -c user.email=test@example.org "$@"; }
		in_origin add -A
		in_origin commit -qm Release
		in_origin tag v1.2.3
		git clone -q "file://$0" "$1"`
	output(t, exec.Command("sh", "-ec", script, work+"/origin.git", clone))
}

// machine is a root folder that begins as a copy of the real one.
type machine struct {
	t    *testing.T
	root string
}

func newMachine(t *testing.T) *machine {
	t.Helper()
	dir, err := os.MkdirTemp(work, "machine")
	must(t, err)
	for _, name := range []string{"root", "changes", "work"} {
		must(t, os.Mkdir(filepath.Join(dir, name), 0o755))
	}
	m := &machine{t, dir + "/root"}
	must(t, syscall.Mount("overlay", m.root, "overlay", 0, fmt.Sprintf("lowerdir=/,upperdir=%[1]s/changes,workdir=%[1]s/work", dir)))
	t.Cleanup(func() { must(t, syscall.Unmount(m.root, syscall.MNT_DETACH)) })
	m.share("/dev", "/dev")
	m.share("/proc", "/proc")
	must(t, syscall.Mount("tmpfs", m.root+"/run", "tmpfs", 0, "mode=755"))
	// Other packages' triggers, such as man-db's, take long and show nothing.
	m.sh(`printf '%s\n' no-triggers force-unsafe-io >/etc/dpkg/dpkg.cfg.d/quick
		dpkg --purge postern; userdel --force postern || true
		rm -rf /etc/postern /var/lib/postern /var/spool/postfix/postern /usr/local/bin/postern`)
	return m
}

// share shows one of the sandbox's folders in the machine.
func (m *machine) share(folder, at string) {
	m.t.Helper()
	must(m.t, os.MkdirAll(m.root+at, 0o755))
	must(m.t, syscall.Mount(folder, m.root+at, "", syscall.MS_BIND|syscall.MS_REC, ""))
}

// newBuilder returns a machine with Go, where /run/source leads to the clone. Go's
// build cache goes by path, so the clone is laid over the checkout, and nothing
// that make build has compiled is compiled again.
func newBuilder(t *testing.T) *machine {
	t.Helper()
	m := newMachine(t)
	checkout := filepath.Dir(output(t, exec.Command("go", "env", "GOMOD")))
	m.share(clone, checkout)
	must(t, os.Symlink(checkout, m.root+"/run/source"))
	for folder := range strings.SplitSeq(output(t, exec.Command("go", "env", "GOROOT", "GOCACHE", "GOMODCACHE")), "\n") {
		m.share(folder, folder)
	}
	return m
}

// sharePostfix makes it look as if mx were installed on the machine.
func (m *machine) sharePostfix(mx *lab.MTA) {
	m.t.Helper()
	group, err := user.LookupGroup("postfix")
	must(m.t, err)
	m.sh(`sed -i /^postfix:/d /etc/group; echo postfix:x:` + group.Gid + `: >>/etc/group`)
	m.share(mx.Dir+"/queue", "/var/spool/postfix")
}

func (m *machine) command(script string) *exec.Cmd {
	cmd := exec.Command("/bin/bash", "-ec", script)
	cmd.Dir, cmd.SysProcAttr = "/", &syscall.SysProcAttr{Chroot: m.root}
	cmd.Env = append(os.Environ(), "TMPDIR=/run", "PATH=/usr/local/bin:/usr/bin:"+os.Getenv("PATH"))
	return cmd
}

// sh runs a script as root. It must succeed.
func (m *machine) sh(script string) string {
	m.t.Helper()
	return output(m.t, m.command(script))
}

func (m *machine) expect(script, want string) {
	m.t.Helper()
	if got := m.sh(script); got != want {
		m.t.Errorf("%s\ngot  %q\nwant %q", script, got, want)
	}
}

// service is a unit that the test runs in systemd's place: with its commands, as
// its user, and listening to what it reports. The unit's sandbox is not applied.
type service struct {
	*proctest.Process
	machine *machine
	unit    string
	notices net.Conn
}

// start runs an installed unit, and returns once it reports that it is ready.
func (m *machine) start(path, instance string) *service {
	m.t.Helper()
	s := &service{machine: m, unit: strings.ReplaceAll(m.sh("cat "+path), "%i", instance)}
	name := "@" + lab.NewIP() // an abstract socket, which a chroot does not hide
	notices, err := net.ListenUnixgram("unixgram", &net.UnixAddr{Name: name})
	must(m.t, err)
	m.t.Cleanup(func() { _ = notices.Close() })
	s.notices = notices

	line := s.settings("ExecStart")[0]
	if renamed, ok := strings.CutPrefix(line, "@"); ok {
		words := strings.SplitN(renamed, " ", 3)
		line = "-a " + words[1] + " " + words[0] + " " + words[2]
	}
	s.Process = proctest.StartCmd(m.t, s.command("exec "+line, "NOTIFY_SOCKET="+name))
	s.await("READY=1")
	return s
}

func (s *service) settings(key string) []string {
	var values []string
	for _, match := range regexp.MustCompile(`(?m)^`+key+`=(.*)`).FindAllStringSubmatch(s.unit, -1) {
		values = append(values, match[1])
	}
	return values
}

func (s *service) command(line string, variables ...string) *exec.Cmd {
	cmd := s.machine.command(fmt.Sprintf(`umask %s; exec setpriv --reuid %s --regid %s --init-groups --no-new-privs bash -c "$LINE"`,
		s.settings("UMask")[0], s.settings("User")[0], s.settings("Group")[0]))
	cmd.Env = append(append(cmd.Env, "LINE="+line), variables...)
	return cmd
}

// await passes over other notices, since a daemon reloads a changed file when it
// sees fit.
func (s *service) await(want string) {
	t := s.machine.t
	t.Helper()
	must(t, s.notices.SetReadDeadline(time.Now().Add(time.Minute)))
	notice := make([]byte, 256)
	for {
		n, err := s.notices.Read(notice)
		if err != nil {
			t.Fatalf("systemd was not told %s: %v", want, err)
		}
		if slices.Contains(strings.Fields(string(notice[:n])), want) {
			return
		}
	}
}

func (s *service) reload() {
	s.machine.t.Helper()
	for _, line := range s.settings("ExecReload") {
		output(s.machine.t, s.command(line, fmt.Sprint("MAINPID=", s.PID())))
	}
	s.await("RELOADING=1")
	s.await("READY=1")
}

func (s *service) stop() {
	s.machine.t.Helper()
	s.Signal(syscall.SIGTERM)
	s.await("STOPPING=1")
	must(s.machine.t, s.Wait())
}
