package postern_test

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/postern/postern"
	"github.com/postern/postern/check"
	"github.com/postern/postern/internal/testkit/miltertest"
	"github.com/postern/postern/internal/testkit/proctest"
)

const site = "hostname = 'mx.example.org'\nlocal_domains = 'example.org'\n"

// opened is a policy in a folder of its own, which also has its log.
type opened struct {
	*postern.Policy
	t   *testing.T
	dir string
}

// open writes files, which are pairs of a name and a text, and opens site and policy.
func open(t *testing.T, policy string, files ...string) opened {
	t.Helper()
	o := opened{t: t, dir: t.TempDir()}
	for file := range slices.Chunk(append(files, "postern.toml", site+policy), 2) {
		o.write(file[0], file[1])
	}
	log := must(os.Create(o.dir + "/log"))
	t.Cleanup(func() { _ = log.Close() })
	everything := check.Type{Name: "everything", New: func(func(any) error) (check.Check, error) { return hitsEverything{}, nil }}
	var err error
	o.Policy, err = postern.Open(o.dir+"/postern.toml", postern.WithLog(log), postern.WithChecks(everything))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { must(0, o.Close()) })
	return o
}

func (o opened) write(name, text string) {
	must(0, os.WriteFile(filepath.Join(o.dir, name), []byte(text), 0o600))
}

func (o opened) waitLog(text string) {
	o.t.Helper()
	proctest.WaitFor(o.t, text, func() bool { return strings.Contains(string(must(os.ReadFile(o.dir+"/log"))), text) })
}

type hitsEverything struct{}

func (hitsEverything) Needs() check.Need { return check.Body }

func (hitsEverything) Run(_ context.Context, mail *check.Mail) (check.Result, error) {
	text, err := io.ReadAll(mail.Open())
	return check.Result{Hit: true, Text: fmt.Sprint(len(text), " bytes")}, err
}

func expectParts(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("no %.200q in %.2000q", part, text)
		}
	}
}

func TestOpenNamesTheMistake(t *testing.T) {
	path := filepath.Join(t.TempDir(), "postern.toml")
	must(0, os.WriteFile(path, []byte(site+"relay = { enabled = true, networks = '0.0.0.0/0' }"), 0o600))
	_, err := postern.Open(path)
	expectParts(t, fmt.Sprint(err), "postern.toml:3", "open relay")
}

func TestOpenLeavesSignalsAndSystemdAlone(t *testing.T) {
	systemd := must(net.ListenPacket("unixgram", filepath.Join(t.TempDir(), "n")))
	defer func() { _ = systemd.Close() }()
	t.Setenv("NOTIFY_SOCKET", systemd.LocalAddr().String())
	wasIgnored := signal.Ignored(syscall.SIGPIPE)
	must(0, open(t, "").Close())

	must(systemd.WriteTo([]byte("first"), systemd.LocalAddr()))
	heard := make([]byte, 64)
	n, _, _ := systemd.ReadFrom(heard)
	if string(heard[:n]) != "first" || signal.Ignored(syscall.SIGPIPE) != wasIgnored {
		t.Errorf("systemd heard %q; SIGPIPE is ignored: %t", heard[:n], signal.Ignored(syscall.SIGPIPE))
	}
}

func TestOpenedPolicyFollowsItsFiles(t *testing.T) {
	t.Parallel()
	const rule = "rule = [{ name = '%s', sender = 'file:blocked', action = 'reject' }]\n"
	p := open(t, fmt.Sprintf(rule, "first"), "blocked", "other.example\n")
	ruleNow := func() string {
		session := p.Connect(stranger)
		defer session.Close()
		return rcpt(t, session.Begin(fromEve), "ann@example.org").Rule
	}
	p.write("blocked", "other.example\nexample.net\n")
	proctest.WaitFor(t, "the new list", func() bool { return ruleNow() == "first" })
	p.write("postern.toml", site+fmt.Sprintf(rule, "second"))
	proctest.WaitFor(t, "the new policy", func() bool { return ruleNow() == "second" })
	p.write("postern.toml", site+"[milterd]")
	p.waitLog("changes policyd's part")
	if got := ruleNow(); got != "second" {
		t.Errorf("after an unfit file, the rule is %q", got)
	}
}

func listenOnLoopback() net.Listener { return must(net.Listen("tcp", "127.0.0.1:0")) }

// serveOn serves until the test ends, and returns the address.
func serveOn(t *testing.T, l net.Listener, run func(context.Context, net.Listener) error) string {
	done := make(chan error)
	go func() { done <- run(t.Context(), l) }()
	t.Cleanup(func() { must(0, <-done) })
	return l.Addr().String()
}

// askPolicyd returns "" if the connection is closed without an answer.
func askPolicyd(addr string) string {
	conn := must(net.Dial("tcp", addr))
	defer func() { _ = conn.Close() }()
	_, _ = io.WriteString(conn, "request=smtpd_access_policy\nprotocol_state=RCPT\nclient_address=192.0.2.1\nrecipient=a@other.example\n\n")
	answer, _ := bufio.NewReader(conn).ReadString('\n')
	return answer
}

func TestBothDoorsServeOnOwnListeners(t *testing.T) {
	p := open(t, "rule = [{ action = 'header', header = 'X-Seen: yes' }]\n[policyd]\n[milterd]")
	expectParts(t, askPolicyd(serveOn(t, listenOnLoopback(), p.ServePolicyd)), "action=550 5.7.1 Relay access denied")

	mta := must(miltertest.Dial("unix", serve(t, p.ServeMilter)))
	defer func() { _ = mta.Close() }()
	must(mta.Connect(miltertest.Client{IP: "192.0.2.1", Helo: "client.example"}))
	result := must(mta.Send(hello, "eve@example.net", "ann@example.org", "a@other.example"))
	if result.Header.Get("X-Seen") != "yes" || len(result.Recipients) != 1 {
		t.Errorf("got %+v", result)
	}
	p.waitLog(`"door":"policyd"`)
	p.waitLog(`"door":"milterd"`)
}

// wrapping hides the type of its connections and errors, as another's listener may.
type wrapping struct{ net.Listener }

func (l wrapping) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, errors.New(err.Error())
	}
	return struct{ net.Conn }{conn}, nil
}

func TestAllowGuardsOwnListeners(t *testing.T) {
	t.Parallel()
	p := open(t, "policyd.allow = '192.0.2.1'")
	addrs := []string{serveOn(t, listenOnLoopback(), p.ServePolicyd), serveOn(t, wrapping{listenOnLoopback()}, p.ServePolicyd)}
	for _, addr := range addrs {
		if answer := askPolicyd(addr); answer != "" {
			t.Errorf("a peer outside allow got %q", answer)
		}
	}
	p.write("postern.toml", site+"[policyd]")
	p.waitLog(`"msg":"reloaded"`)
	for _, addr := range addrs {
		expectParts(t, askPolicyd(addr), "action=550")
	}
}

func TestServeSaysWhyItEnds(t *testing.T) {
	p := open(t, "[policyd]")
	l := listenOnLoopback()
	expectParts(t, fmt.Sprint(p.ServeMilter(t.Context(), l)), "there is no [milterd] section")
	err := p.ServePolicyd(t.Context(), l)
	if !errors.Is(err, net.ErrClosed) {
		t.Errorf("on a closed listener, got %v", err)
	}
}
