package daemon

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/postern/postern/internal/testkit/proctest"
)

const policydOnly = `policyd.listen = "unix:p.sock"` + "\n"

func writePolicy(t *testing.T, dir, text string) string {
	t.Helper()
	path := filepath.Join(dir, "postern.toml")
	err := os.WriteFile(path, []byte(text), 0o600)
	if err != nil {
		t.Fatal(err)
	}
	return path
}

// start runs a daemon until the test ends.
func start(t *testing.T, name Name, dir, policy string) (waitLog func(string)) {
	t.Helper()
	log := &proctest.Buffer{}
	options := Options{Name: name, Config: writePolicy(t, dir, policy), Log: log}
	var running sync.WaitGroup
	running.Go(func() {
		err := Run(t.Context(), options)
		if err != nil {
			t.Error(err)
		}
	})
	t.Cleanup(running.Wait)
	waitLog = func(text string) {
		proctest.WaitFor(t, text, func() bool { return strings.Contains(log.String(), text) })
	}
	waitLog(`"msg":"ready"`)
	return waitLog
}

func ask(t *testing.T, dir string) string {
	t.Helper()
	conn, err := net.Dial("unix", filepath.Join(dir, "p.sock"))
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = conn.Close() }()
	fmt.Fprint(conn, "request=smtpd_access_policy\nprotocol_state=RCPT\nclient_address=192.0.2.1\nrecipient=a@example.org\n\n")
	answer, _ := bufio.NewReader(conn).ReadString('\n')
	return strings.TrimSpace(answer)
}

func TestChangedPolicyIsPickedUpUnlessItIsUnfit(t *testing.T) {
	const denied, local = "action=550 5.7.1 Relay access denied", "local_domains = 'example.org'\n"
	for name, c := range map[string]struct{ policy, logs, answer string }{
		"good":       {local + policydOnly, `"msg":"reloaded"`, "action=DUNNO"},
		"empty":      {"", "the old policy stays", denied},
		"open":       {local + policydOnly + "relay = { enabled = true, networks = '::/0' }", "open relay", denied},
		"a new door": {local + policydOnly + "policyd.socketmap = 'unix:m.sock'", "a listener was added or removed", denied},
		"a new part": {local + policydOnly + "[milterd]", "changes policyd's part", denied},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			dir := t.TempDir()
			waitLog := start(t, Policyd, dir, policydOnly)
			writePolicy(t, dir, c.policy)
			waitLog(c.logs)
			got := ask(t, dir)
			if got != c.answer {
				t.Errorf("got %q, want %q", got, c.answer)
			}
		})
	}
}

func TestANewIncludedFileIsPickedUp(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	waitLog := start(t, Policyd, dir, policydOnly+"include = '*.inc'")
	if err := os.WriteFile(dir+"/customer.inc", []byte("local_domains = ['example.org']"), 0o600); err != nil {
		t.Fatal(err)
	}
	waitLog(`"msg":"reloaded"`)
	if got := ask(t, dir); got != "action=DUNNO" {
		t.Errorf("the new domain gets %q", got)
	}
}

func TestFailedStartSaysWhyAndLeavesNoSocket(t *testing.T) {
	for _, c := range []struct {
		name         Name
		policy, want string
	}{
		{All, "shadow = true", "there is nothing to serve; add a [policyd], [milterd] or [relayd] section"},
		{Milterd, policydOnly, "there is no [milterd] section; add one, even if it is empty"},
		{All, policydOnly + "milterd.listen = 'unix:missing/m.sock'", "milterd.listen: "},
	} {
		dir := t.TempDir()
		err := Run(context.Background(), Options{Name: c.name, Config: writePolicy(t, dir, c.policy), Log: &proctest.Buffer{}})
		if !strings.Contains(fmt.Sprint(err), c.want) {
			t.Errorf("got %v, want %s", err, c.want)
		}
		_, err = os.Stat(filepath.Join(dir, "p.sock"))
		if !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("%s: the socket is still there (%v)", c.want, err)
		}
	}
}

func TestSystemdIsToldWhenTheDoorsAreOpen(t *testing.T) {
	dir := t.TempDir()
	systemd, err := net.ListenPacket("unixgram", filepath.Join(dir, "n"))
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = systemd.Close() }()
	t.Setenv("NOTIFY_SOCKET", systemd.LocalAddr().String())
	start(t, All, dir, policydOnly)

	state := make([]byte, 64)
	n, _, err := systemd.ReadFrom(state)
	if err != nil || string(state[:n]) != "READY=1" {
		t.Errorf("got %q, %v", state[:n], err)
	}
}
