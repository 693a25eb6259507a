package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"strings"
	"sync"

	"github.com/emersion/go-smtp"

	"github.com/postern/postern"
)

// go-smtp answers any error but an SMTPError with 554, which would bounce the mail.
var (
	errTryLater = refusal(postern.Reply{Code: 451, Status: "4.3.0", Text: "Cannot store the message, try again later"})
	errSequence = refusal(postern.Reply{Code: 503, Status: "5.5.1", Text: "Bad sequence of commands"})
	errLongLine = refusal(postern.Reply{Code: 500, Status: "5.6.0", Text: "Line too long"})
)

// session is one client.
type session struct {
	conn *smtp.Conn
	peer postern.Peer

	mu      sync.Mutex // for BDAT, go-smtp calls Data from another goroutine
	judge   *postern.Session
	mail    *postern.Transaction // nil between messages
	queueID string
}

func newSession(policy *postern.Policy, conn *smtp.Conn) *session {
	peer := postern.Peer{
		IP:         conn.Conn().RemoteAddr().(*net.TCPAddr).AddrPort().Addr().Unmap(),
		ServerPort: conn.Conn().LocalAddr().(*net.TCPAddr).Port,
	}
	return &session{conn: conn, peer: peer, judge: policy.Connect(peer)}
}

func (s *session) Mail(from string, _ *smtp.MailOptions) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	// go-smtp allows a second MAIL, and keeps the recipients of the first.
	if s.mail != nil {
		return errSequence
	}
	s.queueID = rand.Text()
	s.mail = s.judge.Begin(postern.Envelope{Sender: requote(from), Helo: s.conn.Hostname(), QueueID: s.queueID})
	return nil
}

func (s *session) Rcpt(to string, _ *smtp.RcptOptions) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.mail == nil {
		return errSequence
	}
	// A server that has mailboxes refuses unknown users here, before it asks.
	verdict := s.mail.Recipient(context.Background(), postern.Recipient{Address: requote(to)})
	return refusal(verdict.Reply)
}

func (s *session) Data(data io.Reader) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.mail == nil {
		return errSequence
	}
	outcome, err := s.mail.Message(context.Background(), data)
	switch {
	case errors.Is(err, smtp.ErrDataTooLarge): // no retry would cure these two
		return smtp.ErrDataTooLarge
	case errors.Is(err, smtp.ErrTooLongLine):
		return errLongLine
	case outcome.Reply.Refuses(): // also after any other error
		return refusal(outcome.Reply)
	}
	if len(outcome.Recipients) > 0 {
		err = store(s.queueID, s.peer, outcome)
	}
	if err != nil {
		log.Print(err)
		return errTryLater
	}
	s.mail.Commit()
	return nil
}

// Reset comes after each message, and at RSET.
func (s *session) Reset() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.mail != nil {
		s.mail.Abort()
		s.mail = nil
	}
}

func (s *session) Logout() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.judge.Close()
	return nil
}

func refusal(reply postern.Reply) error {
	if !reply.Refuses() {
		return nil
	}
	var status smtp.EnhancedCode
	_, _ = fmt.Sscanf(reply.Status, "%d.%d.%d", &status[0], &status[1], &status[2])
	return &smtp.SMTPError{Code: reply.Code, EnhancedCode: status, Message: reply.Text}
}

// requote puts back the quotes that go-smtp takes off a local part (RFC 5321 4.1.2).
func requote(address string) string {
	at := strings.LastIndexByte(address, '@')
	if at < 0 || !strings.ContainsAny(address[:at], "()<>[]:;@\\,\" \t") {
		return address
	}
	return `"` + strings.NewReplacer(`\`, `\\`, `"`, `\"`).Replace(address[:at]) + `"` + address[at:]
}
