package policyd

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/postern/postern/acl"
	"github.com/postern/postern/internal/net/listen"
	"github.com/postern/postern/internal/testkit/policytest"
)

const basePolicy = `
hostname = "mx.example.org"
local_domains = ["example.org"]
relay = { enabled = true, networks = ["192.0.2.1"] }
policyd = { listen = "inet:127.0.0.1:10040" }
`

// daemon is a Server on a free port.
type daemon struct {
	t      testing.TB
	addr   string
	policy atomic.Pointer[acl.Policy]
	stop   func()

	mu  sync.Mutex
	log bytes.Buffer
}

func start(t testing.TB, rules string, zone ...string) *daemon {
	t.Helper()
	return startOn(t, policytest.Compile(t, basePolicy+rules, zone...))
}

func startOn(t testing.TB, policy *acl.Policy) *daemon {
	t.Helper()
	d := &daemon{t: t}
	d.policy.Store(policy)
	l := freePort(t)
	d.addr = l.Addr().String()
	server := &Server{Policy: d.policy.Load, Log: slog.New(slog.NewTextHandler(d, nil))}
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error)
	go func() { done <- server.Serve(ctx, l) }()
	d.stop = sync.OnceFunc(func() {
		cancel()
		if err := <-done; err != nil {
			t.Errorf("Serve: %v", err)
		}
	})
	t.Cleanup(d.stop)
	return d
}

func freePort(t testing.TB) net.Listener {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = l.Close() })
	return l
}

func (d *daemon) Write(line []byte) (int, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.log.Write(line)
}

func (d *daemon) expectLogged(text string, times int) {
	d.t.Helper()
	d.mu.Lock()
	defer d.mu.Unlock()
	if got := strings.Count(d.log.String(), text); got != times {
		d.t.Errorf("%q was logged %d times, want %d:\n%s", text, got, times, &d.log)
	}
}

// mta is one connection to a daemon.
type mta struct {
	t testing.TB
	net.Conn
	answers *bufio.Reader
}

func (d *daemon) dial() *mta { return dial(d.t, d.addr) }

func dial(t testing.TB, addr string) *mta {
	t.Helper()
	conn, err := net.Dial("tcp", addr)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(time.Minute))
	return &mta{t, conn, bufio.NewReader(conn)}
}

func (m *mta) send(text string) *mta {
	_, _ = io.WriteString(m, text) // what is read next tells
	return m
}

// read returns an answer without its empty line.
func (m *mta) read() string {
	m.t.Helper()
	var answer string
	for !strings.HasSuffix(answer, "\n\n") {
		line, err := m.answers.ReadString('\n')
		if err != nil {
			m.t.Fatalf("reading an answer: %v, after %q", err, answer+line)
		}
		answer += line
	}
	return strings.TrimSuffix(answer, "\n\n")
}

func (m *mta) expect(action string) {
	m.t.Helper()
	if got := m.read(); !strings.HasPrefix(got, "action="+action) || strings.Contains(got, "\n") {
		m.t.Fatalf("got %q, want the action %q", got, action)
	}
}

func (m *mta) expectEnd() {
	m.t.Helper()
	if rest, err := io.ReadAll(m.answers); len(rest) > 0 || errors.Is(err, os.ErrDeadlineExceeded) {
		m.t.Fatalf("got %q, %v; want the connection closed", rest, err)
	}
}

// postfixAsks writes a request from words of name=value, which win over the usual ones.
func postfixAsks(at stage, attributes string) string {
	usual := "request=smtpd_access_policy protocol_state=" + string(at) +
		" client_address=203.0.113.5 client_port=4711 sender=s@example.net instance=1 queue_id=Q1 "
	return strings.Join(strings.Fields(usual+attributes), "\n") + "\n\n"
}

func TestBadInputEndsOneConnection(t *testing.T) {
	for cause, input := range map[string]string{
		"is not name=value":             "GET / HTTP/1.1\r\n",
		"larger than 64 KiB":            strings.Repeat("x", maxRequest),
		"request is larger":             postfixAsks(atRcpt, "helo_name="+strings.Repeat("x", maxRequest)),
		"NUL byte":                      postfixAsks(atRcpt, "sasl_username=\x00"),
		"not smtpd_access_policy":       postfixAsks(atRcpt, "request=other"),
		`request is \"\"`:               "\n",
		"no protocol_state":             "request=smtpd_access_policy\n\n",
		`size: \"-1\" is not a number`:  postfixAsks(atEndOfMessage, "size=-1"),
		`\"\\r\" is not name=value`:     strings.ReplaceAll(postfixAsks(atRcpt, "sasl_username="), "\n", "\r\n"),
		`\"=OK\" is not name=value`:     "=OK\n",
		`recipient_count: \"1e3\" is n`: postfixAsks(atData, "recipient_count=1e3"),
	} {
		d := start(t, "")
		other := d.dial()
		d.dial().send(input).expectEnd()
		other.send(postfixAsks(atRcpt, "recipient=a@example.org")).expect("DUNNO")
		d.expectLogged(cause, 1)
		d.expectLogged("\n", 1)
	}
}

func TestPanicEndsOneConnection(t *testing.T) {
	d := start(t, "")
	policy := d.policy.Swap(nil)
	d.dial().send(postfixAsks(atRcpt, "recipient=a@example.org")).expectEnd()
	d.policy.Store(policy)
	d.dial().send(postfixAsks(atRcpt, "recipient=a@example.org")).expect("DUNNO")
	d.expectLogged("panic; closing", 1)
}

func pipeTo(t *testing.T, serve func(net.Conn)) *mta {
	near, far := net.Pipe()
	go func() {
		serve(far)
		_ = far.Close()
	}()
	return &mta{t, near, bufio.NewReader(near)}
}

func TestOnlySilenceTimesOut(t *testing.T) {
	policy := policytest.Compile(t, basePolicy)
	synctest.Test(t, func(t *testing.T) {
		s := newService(&Server{Policy: func() *acl.Policy { return policy }})
		m := pipeTo(t, func(conn net.Conn) { s.serve(t.Context(), &listen.Conn{Conn: conn}) })
		for _, pause := range []int{59, 301, 301, 59, 301} {
			time.Sleep(time.Duration(pause) * time.Second)
			m.send(postfixAsks("MAIL", "")).expect("DUNNO")
		}
		began := time.Now()
		m.expectEnd()
		if waited := time.Since(began); waited != silenceLimit {
			t.Errorf("closed after %v, want %v", waited, silenceLimit)
		}
	})
}

func TestStalledPeerTimesOutAndStarvesNoOne(t *testing.T) {
	policy, request := policytest.Compile(t, basePolicy), postfixAsks(atRcpt, "recipient=a@example.org")
	for name, sent := range map[string]string{"half a request": request[:40], "an answer that is never read": request} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				s := newService(&Server{Policy: func() *acl.Policy { return policy }, Log: slog.New(slog.DiscardHandler)})
				serve, closed := func(conn net.Conn) { s.serve(t.Context(), &listen.Conn{Conn: conn}) }, make(chan time.Time)
				began := time.Now()
				pipeTo(t, func(conn net.Conn) { serve(conn); closed <- time.Now() }).send(sent)
				synctest.Wait()

				other := pipeTo(t, serve)
				other.send(request).expect("DUNNO")
				_ = other.Close()
				if answered, waited := time.Since(began), (<-closed).Sub(began); answered != 0 || waited != silenceLimit {
					t.Errorf("the other was answered after %v, and this one closed after %v", answered, waited)
				}
			})
		})
	}
}
