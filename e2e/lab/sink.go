package lab

import (
	"fmt"
	"io"
	"net"
	"net/mail"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/emersion/go-smtp"

	"github.com/postern/postern/internal/testkit/proctest"
)

// Sink is a server that accepts all mail and keeps it.
type Sink struct {
	IP   string
	Addr string // host:port

	mu         sync.Mutex
	deliveries []Delivery
	refusals   map[string]error
	take       func(Delivery)
}

// Delivery is one transaction that a Sink accepted.
type Delivery struct {
	Sender     string // empty for a bounce
	Recipients []string
	Data       string      // as it was sent, less dot-stuffing
	Header     mail.Header // nil if Data has no readable header
}

// Sink starts an SMTP sink on port 25, where an MX record can point too.
func (l *Lab) Sink() *Sink { return l.startSink("25", false) }

// LMTPSink starts an LMTP sink.
func (l *Lab) LMTPSink() *Sink { return l.startSink("24", true) }

func (l *Lab) startSink(port string, lmtp bool) *Sink {
	ip := NewIP()
	sink := &Sink{IP: ip, Addr: net.JoinHostPort(ip, port), refusals: map[string]error{}}
	sink.take = func(d Delivery) { sink.deliveries = append(sink.deliveries, d) }
	server := smtp.NewServer(smtp.BackendFunc(func(*smtp.Conn) (smtp.Session, error) {
		return &sinkSession{sink: sink}, nil
	}))
	server.Domain, server.LMTP, server.MaxLineLength = "sink.test", lmtp, 0
	server.EnableSMTPUTF8, server.EnableDSN = true, true
	listener, err := net.Listen("tcp", sink.Addr)
	must(l.t, err)
	go func() { _ = server.Serve(listener) }()
	l.t.Cleanup(func() { _, _ = server.Close(), listener.Close() })
	return sink
}

// Refuse answers each RCPT for recipient with code, until it is called with 250.
func (s *Sink) Refuse(recipient string, code int, text string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.refusals[recipient] = &smtp.SMTPError{Code: code, Message: text}
	if code == 250 {
		delete(s.refusals, recipient)
	}
}

// HandTo gives each further delivery to take, and keeps none.
func (s *Sink) HandTo(take func(Delivery)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.take = take
}

// Deliveries returns what has arrived so far, oldest first.
func (s *Sink) Deliveries() []Delivery {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.deliveries)
}

// Wait waits for mail to recipient, and returns the first.
func (s *Sink) Wait(t testing.TB, recipient string) Delivery {
	t.Helper()
	var found Delivery
	proctest.WaitFor(t, fmt.Sprintf("mail for %s at %s", recipient, s.Addr), func() bool {
		for _, found = range s.Deliveries() {
			if slices.Contains(found.Recipients, recipient) {
				return true
			}
		}
		return false
	})
	return found
}

// WithSubject returns the deliveries of one message so far.
func (s *Sink) WithSubject(subject string) []Delivery {
	return slices.DeleteFunc(s.Deliveries(), func(d Delivery) bool { return d.Header.Get("Subject") != subject })
}

// Expect checks who has got the message with this subject: each recipient once,
// and nobody else. Wait until the MTA is idle first.
func (s *Sink) Expect(t testing.TB, subject string, recipients ...string) {
	t.Helper()
	var got []string
	for _, d := range s.WithSubject(subject) {
		got = append(got, d.Recipients...)
	}
	slices.Sort(got)
	if want := slices.Sorted(slices.Values(recipients)); !slices.Equal(got, want) {
		t.Errorf("%q was delivered to %q, want %q", subject, got, want)
	}
}

type sinkSession struct {
	sink     *Sink
	delivery Delivery
}

func (s *sinkSession) Mail(sender string, _ *smtp.MailOptions) error {
	s.delivery = Delivery{Sender: sender}
	return nil
}

func (s *sinkSession) Rcpt(recipient string, _ *smtp.RcptOptions) error {
	s.sink.mu.Lock()
	defer s.sink.mu.Unlock()
	if err := s.sink.refusals[recipient]; err != nil {
		return err
	}
	s.delivery.Recipients = append(s.delivery.Recipients, recipient)
	return nil
}

func (s *sinkSession) Data(r io.Reader) error {
	var data strings.Builder
	if _, err := io.Copy(&data, r); err != nil {
		return err
	}
	s.delivery.Data = data.String()
	if message, err := mail.ReadMessage(strings.NewReader(s.delivery.Data)); err == nil {
		s.delivery.Header = message.Header
	}
	s.sink.mu.Lock()
	defer s.sink.mu.Unlock()
	s.sink.take(s.delivery)
	return nil
}

func (s *sinkSession) Reset()        { s.delivery = Delivery{} }
func (s *sinkSession) Logout() error { return nil }
