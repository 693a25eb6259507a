// Package submittest is an SMTP server on loopback that stands for the MTA in
// tests of the mail that Postern writes, and takes that mail apart.
package submittest

import (
	"bytes"
	"encoding/base64"
	"errors"
	"io"
	"mime"
	"mime/multipart"
	"net"
	"net/mail"
	"slices"
	"sync"
	"testing"

	"github.com/emersion/go-smtp"

	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/outbound/submit"
)

// Server keeps the mail that it accepts.
type Server struct {
	Addr string

	mu             sync.Mutex
	greeting, data int
	mail           []Mail
}

// Mail is one accepted message.
type Mail struct {
	Sender, Recipient string
	UTF8              bool
	Data              []byte
}

// Start serves until the test ends.
func Start(t testing.TB) *Server {
	t.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	s := &Server{Addr: l.Addr().String()}
	server := smtp.NewServer(smtp.BackendFunc(func(*smtp.Conn) (smtp.Session, error) {
		s.mu.Lock()
		defer s.mu.Unlock()
		return &session{server: s}, refusal(s.greeting)
	}))
	server.EnableSMTPUTF8 = true
	go func() { _ = server.Serve(l) }()
	t.Cleanup(func() { _ = l.Close() })
	return s
}

// Spool returns a spool in dir whose mail comes here.
func (s *Server) Spool(t testing.TB, dir string) *submit.Spool {
	t.Helper()
	var problems tomlfile.Problems
	spool := submit.Compile(submit.Config{Server: s.Addr}, "mx.example.org", dir, &problems)
	must(t, problems.Err())
	return spool
}

// Refuse sets the codes that EHLO and the data get from now on; 0 accepts.
func (s *Server) Refuse(greeting, data int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.greeting, s.data = greeting, data
}

// Mail returns what has been accepted so far.
func (s *Server) Mail() []Mail {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.mail)
}

func refusal(code int) error {
	if code == 0 {
		return nil
	}
	return &smtp.SMTPError{Code: code, Message: "refused by the test"}
}

type session struct {
	server  *Server
	current Mail
}

func (*session) Reset()        {}
func (*session) Logout() error { return nil }

func (s *session) Mail(from string, o *smtp.MailOptions) error {
	s.current = Mail{Sender: from, UTF8: o.UTF8}
	return nil
}

func (s *session) Rcpt(to string, _ *smtp.RcptOptions) error {
	s.current.Recipient = to
	return nil
}

func (s *session) Data(r io.Reader) (err error) {
	if s.current.Data, err = io.ReadAll(r); err != nil {
		return err
	}
	s.server.mu.Lock()
	defer s.server.mu.Unlock()
	if s.server.data == 0 {
		s.server.mail = append(s.server.mail, s.current)
	}
	return refusal(s.server.data)
}

// Part is a decoded part of a message.
type Part struct {
	Type, Filename, Body string
}

// Parse takes a multipart message apart.
func Parse(t testing.TB, data []byte) (mail.Header, []Part) {
	t.Helper()
	m, err := mail.ReadMessage(bytes.NewReader(data))
	must(t, err)
	_, parameters, err := mime.ParseMediaType(m.Header.Get("Content-Type"))
	must(t, err)
	var parts []Part
	for r := multipart.NewReader(m.Body, parameters["boundary"]); ; {
		part, err := r.NextPart()
		if errors.Is(err, io.EOF) {
			return m.Header, parts
		}
		must(t, err)
		var decoded io.Reader = part
		if part.Header.Get("Content-Transfer-Encoding") == "base64" {
			decoded = base64.NewDecoder(base64.StdEncoding, part)
		}
		body, err := io.ReadAll(decoded)
		must(t, err)
		parts = append(parts, Part{part.Header.Get("Content-Type"), part.FileName(), string(body)})
	}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
