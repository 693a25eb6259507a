package milter

import (
	"bytes"
	"context"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/postern/postern/acl"
	"github.com/postern/postern/internal/testkit/miltertest"
	"github.com/postern/postern/internal/testkit/policytest"
)

const (
	// site begins every policy.
	site = `
hostname = "mx.example.org"
local_domains = "example.org"
milterd = {}
`
	letter   = "From: a@example.net\nSubject: hello\n\nHello.\n"
	sender   = "a@example.net"
	accepted = miltertest.Accepted
)

var stranger = miltertest.Client{IP: "203.0.113.5", Helo: "mail.example.net", Port: 25}

// rig is a running Server. Set its options, then call start.
type rig struct {
	local   bool
	limits  limits
	listen  net.Listener // default: a unix socket
	current func() *acl.Policy

	t      testing.TB
	policy atomic.Pointer[acl.Policy]
	log    logBuffer
	stop   context.CancelFunc
	done   chan struct{}
}

func newRig(t testing.TB) *rig { return &rig{t: t, limits: defaultLimits()} }

func serve(t testing.TB, policy string, zone ...string) *rig {
	t.Helper()
	return newRig(t).start(policytest.Compile(t, site+policy, zone...))
}

func (r *rig) start(policy *acl.Policy) *rig {
	r.t.Helper()
	if r.listen == nil {
		dir := must(os.MkdirTemp("", "milter")) // t.TempDir can be too long for a socket
		r.t.Cleanup(func() { _ = os.RemoveAll(dir) })
		r.listen = must(net.Listen("unix", filepath.Join(dir, "socket")))
	}
	if r.current == nil {
		r.current = r.policy.Load
	}
	r.policy.Store(policy)
	server := &Server{Policy: r.current, Log: slog.New(slog.NewTextHandler(&r.log, nil)), Local: r.local}
	ctx, stop := context.WithCancel(context.Background())
	r.stop, r.done = stop, make(chan struct{})
	go func() {
		defer close(r.done)
		if err := server.serve(ctx, r.listen, r.limits); err != nil {
			r.t.Errorf("Serve: %v", err)
		}
	}()
	r.t.Cleanup(r.finish)
	return r
}

// finish drains the server, after which its log is complete.
func (r *rig) finish() {
	r.stop()
	<-r.done
}

func (r *rig) dial() net.Conn {
	conn := must(net.Dial(r.listen.Addr().Network(), r.listen.Addr().String()))
	r.t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func (r *rig) connect(client miltertest.Client) *miltertest.MTA {
	r.t.Helper()
	return r.connectOver(r.dial(), miltertest.Everything(), client)
}

func (r *rig) connectOver(conn net.Conn, offer miltertest.Terms, client miltertest.Client) *miltertest.MTA {
	r.t.Helper()
	mta := must(miltertest.Negotiate(conn, offer))
	wantReply(r.t, must(mta.Connect(client)), accepted)
	return mta
}

// wantLog checks that the log has a line for each text, and no other.
func (r *rig) wantLog(texts ...string) {
	r.t.Helper()
	r.finish()
	lines := slices.Collect(strings.Lines(r.log.take()))
	if !slices.EqualFunc(lines, texts, strings.Contains) {
		r.t.Errorf("the log has %q, want lines with %q", lines, texts)
	}
}

// try begins a message and returns the reply to its one recipient.
func try(mta *miltertest.MTA, from, to string) string {
	must(mta.Mail(from))
	return must(mta.Rcpt(to))
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func wantReply(t testing.TB, got, prefix string) {
	t.Helper()
	if !strings.HasPrefix(got, prefix) {
		t.Errorf("the reply is %q, want %q", got, prefix)
	}
}

func wantList(t testing.TB, what string, got []string, want ...string) {
	t.Helper()
	if !slices.Equal(got, want) {
		t.Errorf("%s: got %q, want %q", what, got, want)
	}
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	deadline := time.After(30 * time.Second)
	for tick := time.Tick(time.Millisecond); !holds(); {
		select {
		case <-tick:
		case <-deadline:
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

type logBuffer struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (b *logBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

// take returns what has been written since it was last called.
func (b *logBuffer) take() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	defer b.text.Reset()
	return b.text.String()
}
