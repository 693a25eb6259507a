package checks

import (
	"errors"
	"io"
	"net"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/emersion/go-smtp"

	"github.com/postern/postern/check"
	"github.com/postern/postern/internal/checks/configured"
	"github.com/postern/postern/internal/state"
	"github.com/postern/postern/internal/state/engine"
	"github.com/postern/postern/internal/state/sqlitestore"
)

func newStore(t *testing.T) state.Store {
	t.Helper()
	store := engine.New(sqlitestore.New(filepath.Join(t.TempDir(), "state.db"), false))
	t.Cleanup(func() { _ = store.Close() })
	return store
}

// primary is a mail server that refuses the local parts in refusals.
type primary struct {
	*smtp.Server
	mu    sync.Mutex
	asked []string
}

var refusals = map[string]*smtp.SMTPError{
	"nobody":   {Code: 550, EnhancedCode: smtp.EnhancedCode{5, 1, 1}, Message: "User unknown"},
	"Bob":      {Code: 550, EnhancedCode: smtp.NoEnhancedCode, Message: "Unrouteable address"},
	"disabled": {Code: 550, EnhancedCode: smtp.EnhancedCode{5, 2, 1}, Message: "Disabled"},
	"full":     {Code: 552, EnhancedCode: smtp.EnhancedCode{5, 2, 2}, Message: "Over quota"},
	"busy":     {Code: 450, EnhancedCode: smtp.EnhancedCode{4, 1, 1}, Message: "Try later"},
	"denied":   {Code: 554, EnhancedCode: smtp.EnhancedCode{5, 7, 1}, Message: "Relay access denied"},
	"sender":   {Code: 550, EnhancedCode: smtp.EnhancedCode{5, 1, 8}, Message: "Bad sender"},
}

func startPrimary(t *testing.T, listener net.Listener, lmtp bool) *primary {
	p := &primary{}
	p.Server = smtp.NewServer(smtp.BackendFunc(func(c *smtp.Conn) (smtp.Session, error) {
		return &primarySession{primary: p, helo: c.Hostname()}, nil
	}))
	p.LMTP, p.EnableSMTPUTF8 = lmtp, true
	go func() { _ = p.Serve(listener) }()
	t.Cleanup(func() { _ = p.Close() })
	return p
}

func (p *primary) expectAsked(t *testing.T, want ...string) {
	t.Helper()
	p.mu.Lock()
	defer p.mu.Unlock()
	if !slices.Equal(p.asked, want) {
		t.Errorf("the server was asked %q, want %q", p.asked, want)
	}
	p.asked = nil
}

type primarySession struct {
	*primary
	helo, sender string
}

func (s *primarySession) Mail(from string, _ *smtp.MailOptions) error { s.sender = from; return nil }
func (*primarySession) Data(io.Reader) error                          { return errors.New("a callout sends no mail") }
func (*primarySession) Reset()                                        {}
func (*primarySession) Logout() error                                 { return nil }

func (s *primarySession) Rcpt(to string, _ *smtp.RcptOptions) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.asked = append(s.asked, s.helo+" <"+s.sender+"> "+to)
	if refusal := refusals[strings.TrimSuffix(to, "@example.net")]; refusal != nil {
		return refusal
	}
	return nil
}

func mailTo(local string) *check.Mail {
	mail := newMail("")
	mail.Recipient = local + "@example.net"
	return mail
}

func TestCalloutReadsReplies(t *testing.T) {
	listener := listen(t)
	server := startPrimary(t, listener, false)
	c := configure(t, Deps{State: newStore(t)}, at("callout", listener.Addr().String()))

	expect(t, c, mailTo("Bob"), check.Result{Hit: true, Text: "Unrouteable address"})
	expect(t, c, mailTo("disabled"), check.Result{Hit: true, Text: "Disabled"})
	for _, exists := range []string{"bob", "full", "zoë", `"a b"`} {
		expect(t, c, mailTo(exists), check.Result{})
	}
	for range 3 { // more often than would trip the breaker
		for _, local := range []string{"busy", "denied", "sender"} {
			if _, err := c.Run(t.Context(), mailTo(local)); !errors.Is(err, configured.ErrUndecided) {
				t.Errorf("%s: %v, want no answer", local, err)
			}
		}
	}
	expectKilledInMidAnswer(t, "callout", listener.Addr().String(), mailTo("nobody"), "550 5", func() { _ = server.Close() })
}

func TestCalloutOverLMTP(t *testing.T) {
	path := filepath.Join(t.TempDir(), "lmtp")
	listener, err := net.Listen("unix", path)
	if err != nil {
		t.Fatal(err)
	}
	server := startPrimary(t, listener, true)
	c := configure(t, Deps{State: newStore(t)}, at("callout", "unix:"+path)+"protocol = 'lmtp'\nsender = 'probe@example.net'")
	expect(t, c, mailTo("bob"), check.Result{})
	expect(t, c, mailTo("nobody"), check.Result{Hit: true, Text: "User unknown"})
	server.expectAsked(t, "mx.example.net <probe@example.net> bob@example.net", "mx.example.net <probe@example.net> nobody@example.net")
}

func TestCalloutRemembers(t *testing.T) {
	const day = 24 * time.Hour
	listener, now := listen(t), time.Unix(1.7e9, 0)
	server := startPrimary(t, listener, false)
	deps := Deps{State: newStore(t), Now: func() time.Time { return now }}
	c := configure(t, deps, at("callout", listener.Addr().String()))
	expectBoth := func() {
		t.Helper()
		expect(t, c, mailTo("bob"), check.Result{})
		expect(t, c, mailTo("nobody"), check.Result{Hit: true, Text: "User unknown"})
	}
	const bob, nobody = "mx.example.net <> bob@example.net", "mx.example.net <> nobody@example.net"

	expectBoth()
	server.expectAsked(t, bob, nobody)
	c = configure(t, deps, at("callout", listener.Addr().String())) // as after a restart
	expectBoth()
	server.expectAsked(t)
	now = now.Add(time.Hour)
	expectBoth()
	server.expectAsked(t, nobody)
	now = now.Add(day)
	expectBoth()
	server.expectAsked(t, bob, nobody)

	_ = server.Close()
	now = now.Add(2 * day)
	for range 10 { // also once the check is failing fast
		expectBoth()
	}
	expectError(t, c, mailTo("new"), "repeated failures")
	now = now.Add(28 * day)
	expect(t, c, mailTo("bob"), check.Result{})
	expectError(t, c, mailTo("nobody"), "check x: ")
	now = now.Add(2 * day)
	expectError(t, c, mailTo("bob"), "check x: ")
}
