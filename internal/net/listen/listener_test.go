package listen

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/postern/postern/internal/testkit/proctest"
)

func TestEveryAddressIsServedAndLogged(t *testing.T) {
	d := startGreeter(t, "listen = ['inet:127.0.0.1:0', 'unix:s']")
	tcp, unix := d.Addrs()[0], d.Addrs()[1]
	dial(t, tcp, "").send("a").expect("127.0.0.1 a")
	dial(t, unix, "").send("a").expect("invalid IP a")
	d.expectLogged("msg=listening address=inet:"+tcp.String()+"\n", 1)
	d.expectLogged("msg=listening address=unix:"+unix.String()+"\n", 1)
}

func TestStrangersAreRefusedWithOneLine(t *testing.T) {
	dir := t.TempDir()
	if err := os.WriteFile(filepath.Join(dir, "mtas"), []byte("127.0.0.2\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	d := start(t, mustCompile(t, dir, anyPort+"allow = 'file:mtas'"), Server{Handle: greet})
	for range 50 {
		dial(t, d.Addr(), "127.0.0.3").expectEnd()
	}
	dial(t, d.Addr(), "127.0.0.2").expect("127.0.0.2 ")
	d.expectLogged(`msg="connection refused" from=127.0.0.3`, 1)
}

func TestThrottle(t *testing.T) {
	d := &daemon{t: t}
	warnings := throttle{log: slog.New(slog.NewTextHandler(d, nil))}
	now := time.Unix(0, 0)
	for i := range linesPerWindow + 5 {
		warnings.warn(now, "refused", fmt.Sprint(i))
	}
	d.expectLogged("refused", linesPerWindow)
	warnings.warn(now.Add(throttleWindow), "refused", "0")
	d.expectLogged("refused lines_omitted=5", 1)
}

func TestUpdate(t *testing.T) {
	d := startGreeter(t, anyPort)
	old := dial(t, d.Addr(), "").expect("127.0.0.1 ")
	if d.Update(mustCompile(t, "", anyPort+"allow = '192.0.2.1'\nproxy_from = '127.0.0.2'")) {
		t.Error("the same address needs a restart")
	}
	dial(t, d.Addr(), "").expectEnd()
	dial(t, d.Addr(), "127.0.0.2").send(v1Header).expect("192.0.2.1 ")
	old.send("a").expect("a")
	for range 2 {
		if !d.Update(mustCompile(t, "", "listen = 'unix:/elsewhere'")) {
			t.Error("another address needs no restart")
		}
	}
}

func expectOpenError(t *testing.T, dir, config, want string) {
	t.Helper()
	l, err := Open(mustCompile(t, dir, config), slog.New(slog.DiscardHandler))
	if err == nil {
		_ = l.Close()
	}
	if !strings.Contains(fmt.Sprint(err), want) {
		t.Errorf("got %v, want %q", err, want)
	}
}

func expectGone(t *testing.T, path string) {
	t.Helper()
	if _, err := os.Lstat(path); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("%s is still there: %v", path, err)
	}
}

func TestOpenTakesAllAddressesOrNone(t *testing.T) {
	taken, dir := startGreeter(t, anyPort).Addr().String(), t.TempDir()
	expectOpenError(t, dir, "listen = ['unix:s', 'inet:"+taken+"']", "cannot listen on inet:"+taken+": "+errInUse.Error())
	expectGone(t, filepath.Join(dir, "s"))
}

func TestSocketLeftByAKilledDaemonIsReplaced(t *testing.T) {
	dir := t.TempDir()
	dead, err := net.ListenUnix("unix", &net.UnixAddr{Name: filepath.Join(dir, "s")})
	if err != nil {
		t.Fatal(err)
	}
	dead.SetUnlinkOnClose(false)
	_ = dead.Close()

	d := start(t, mustCompile(t, dir, "listen = 'unix:s'"), Server{Handle: greet})
	expectOpenError(t, dir, "listen = 'unix:s'", errInUse.Error())
	dial(t, d.Addr(), "").expect("invalid IP ")
}

func TestOtherFilesAreNeverRemoved(t *testing.T) {
	d := startGreeter(t, "listen = 'unix:s'")
	path := d.Addr().String()
	if err := errors.Join(os.Rename(path, path+".old"), os.WriteFile(path, []byte("mine"), 0o600), d.Close()); err != nil {
		t.Fatal(err)
	}
	expectOpenError(t, filepath.Dir(path), "listen = 'unix:s'", "a file that is not a socket is in the way")
	if data, err := os.ReadFile(path); string(data) != "mine" {
		t.Errorf("the file holds %q, %v", data, err)
	}
}

func TestSocketPermissions(t *testing.T) {
	gid := os.Getgid()
	if os.Getuid() == 0 {
		gid = 4242 // root can give any, which shows more
	}
	d := startGreeter(t, fmt.Sprintf("listen = 'unix:s'\nsocket_mode = '0662'\nsocket_group = '%d'", gid))
	file, err := os.Stat(d.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	if got := int(file.Sys().(*syscall.Stat_t).Gid); file.Mode().Perm() != 0o662 || got != gid {
		t.Errorf("the socket has mode %v and group %d", file.Mode(), got)
	}
	expectOpenError(t, t.TempDir(), "listen = 'unix:s'\nsocket_group = 'no-such-group'", "socket_group: ")
	expectOpenError(t, t.TempDir(), "listen = 'unix:absent/s'", "absent does not exist")
}

func TestListenerOutlivesAWantOfDescriptors(t *testing.T) {
	d := startGreeter(t, anyPort)
	socket, err := syscall.Socket(syscall.AF_INET, syscall.SOCK_STREAM, 0)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = syscall.Close(socket) }()

	var limit syscall.Rlimit
	if err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit); err != nil {
		t.Fatal(err)
	}
	func() {
		defer func() { _ = syscall.Setrlimit(syscall.RLIMIT_NOFILE, &limit) }()
		to := &syscall.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}, Port: d.Addr().(*net.TCPAddr).Port}
		if err := errors.Join(syscall.Setrlimit(syscall.RLIMIT_NOFILE, &syscall.Rlimit{Cur: 3, Max: limit.Max}), syscall.Connect(socket, to)); err != nil {
			t.Fatal(err)
		}
		proctest.WaitFor(t, "accept to fail", func() bool { return strings.Contains(d.log(), "too many open files") })
	}()
	dial(t, d.Addr(), "").expect("127.0.0.1 ")
	d.expectLogged("cannot accept connections", 1)
}
