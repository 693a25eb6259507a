// Package install_test installs Postern as an operator would, on copies of this
// machine that are thrown away, and runs what was installed.
package install_test

import (
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/postern/postern/e2e/lab"
	"github.com/postern/postern/internal/testkit/postmaptest"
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

// cache is the folder where "make e2e" has put nfpm and the old package.
func cache() string { return filepath.Dir(postmaptest.Unpacked()) }

// machine is a root folder that begins as a copy of the real one.
type machine struct {
	t    *testing.T
	root string
	init int // systemd's process id, once the machine is booted
}

func newMachine(t *testing.T) *machine {
	t.Helper()
	dir, err := os.MkdirTemp(work, "machine")
	must(t, err)
	for _, name := range []string{"root", "changes", "work"} {
		must(t, os.Mkdir(filepath.Join(dir, name), 0o755))
	}
	m := &machine{t: t, root: dir + "/root"}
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

// share shows one of the sandbox's folders in a machine that is not booted yet.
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
	m.share(cache(), cache())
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
	if m.init != 0 {
		cmd = exec.Command("nsenter", "--target", fmt.Sprint(m.init), "--mount", "--pid", "--ipc", "--uts", "/bin/bash", "-ec", script)
	}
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
