package e2e_test

import (
	"context"
	"encoding/base64"
	"fmt"
	"io"
	"net"
	"net/textproto"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/postern/postern/e2e/lab"
)

// soakSender is the sending MTA for the bulk of the mail. Like any other, it tries
// again after a 4xx or a broken connection, and gives up at a 5xx.
type soakSender struct {
	server string
	ledger *soakLedger
	queues map[*soakOrigin]chan soakTry

	pending   atomic.Int64 // messages that are not yet done with
	tries     atomic.Int64
	deferrals atomic.Int64
	settling  atomic.Bool  // no fault is left, so tries are limited
	lockTurn  atomic.Int64 // odd while the laptop's login is known to be locked
}

type soakTry struct {
	message     soakMessage
	waiting     []string
	number      int
	lastChances int // tries since the faults ended
}

const (
	soakSessions = 3 // for each origin
	// A session ends before Postfix would slow it down, which it does after 10 errors.
	soakSessionErrors   = 8
	soakSessionMessages = 100
)

func (s *soakSite) startSender() {
	s.sender = &soakSender{server: s.mx.Addr, ledger: s.ledger, queues: map[*soakOrigin]chan soakTry{}}
	var sessions sync.WaitGroup
	s.t.Cleanup(sessions.Wait)
	for _, origin := range soakOrigins {
		queue := make(chan soakTry, len(s.ledger.messages))
		s.sender.queues[origin] = queue
		for range soakSessions {
			sessions.Go(func() { s.sender.work(s.t.Context(), origin, queue) })
		}
	}
}

func (s *soakSender) add(m soakMessage) {
	s.pending.Add(1)
	s.queues[m.origin] <- soakTry{message: m, waiting: m.recipients}
}

func (s *soakSender) work(ctx context.Context, origin *soakOrigin, queue chan soakTry) {
	session := &soakSession{server: s.server, origin: origin}
	defer session.hangUp()
	for failures := 0; ; {
		next, backOff := queue, (<-chan time.Time)(nil)
		if failures >= 3 { // like an MTA, it does not hammer a site that is in trouble
			next, backOff = nil, time.After(time.Second)
		}
		if len(next) == 0 {
			session.hangUp() // an idle session would hold a daemon's drain up
		}
		select {
		case <-ctx.Done():
			return
		case <-backOff:
			failures--
		case try := <-next:
			failures++
			if s.try(session, try) {
				failures = 0
			}
		}
	}
}

// try reports whether any recipient got a final answer.
func (s *soakSender) try(session *soakSession, try soakTry) bool {
	m, lockTurn := try.message, s.lockTurn.Load()
	replies := session.send(m, try.waiting)
	locked := m.origin.login != "" && lockTurn%2 == 1 && s.lockTurn.Load() == lockTurn
	var waiting []string
	for i, recipient := range try.waiting {
		switch reply := replies[i]; {
		case reply[0] == '5':
			s.ledger.enterRefusal(m, recipient, reply)
		case reply[0] != '2':
			waiting = append(waiting, recipient)
		case locked:
			s.ledger.find(lockIgnored, m, recipient)
		}
	}
	s.tries.Add(1)
	s.deferrals.Add(int64(len(waiting)))
	progress := len(waiting) < len(try.waiting)
	try.waiting = waiting
	try.number++
	try.lastChances += oneIf(s.settling.Load())
	switch {
	case len(waiting) == 0:
		s.pending.Add(-1)
	case try.lastChances >= soakAttempts:
		s.ledger.enterQueued(lab.Queued{ID: strings.Join(replies, "; "), Sender: m.sender(), Recipients: waiting})
		s.pending.Add(-1)
	default:
		time.AfterFunc(time.Duration(min(try.number, 10))*50*time.Millisecond, func() { s.queues[m.origin] <- try })
	}
	return progress
}

// soakSession is one SMTP connection after another. It pipelines, as Postfix does.
type soakSession struct {
	server string
	origin *soakOrigin

	conn             net.Conn
	text             *textproto.Conn
	messages, errors int
}

// send returns the last word for each recipient. Where the connection broke, that is a 421.
func (s *soakSession) send(m soakMessage, recipients []string) []string {
	replies := make([]string, len(recipients))
	rest, err := s.transact(m, recipients, replies)
	if err != nil {
		rest = "421 " + err.Error()
	}
	for i, reply := range replies {
		if reply == "" {
			replies[i] = rest
		}
	}
	s.messages++
	if err != nil || s.errors >= soakSessionErrors || s.messages >= soakSessionMessages {
		s.hangUp()
	}
	return replies
}

// transact fills in the refusals of single recipients, and returns the reply for the others.
func (s *soakSession) transact(m soakMessage, recipients, refusals []string) (string, error) {
	if s.conn == nil {
		if err := s.connect(); err != nil {
			return "", err
		}
	}
	commands := []string{"RSET", "MAIL FROM:<" + m.sender() + ">"}
	for _, recipient := range recipients {
		commands = append(commands, "RCPT TO:<"+recipient+">")
	}
	replies, err := s.exchange(append(commands, "DATA")...)
	if err != nil {
		return "", err
	}
	mail, data := replies[1], replies[len(replies)-1]
	if mail[0] != '2' {
		return mail, nil
	}
	for i := range recipients {
		if reply := replies[2+i]; reply[0] != '2' {
			refusals[i] = reply
		}
	}
	if data[0] != '3' {
		return data, nil
	}
	replies, err = s.exchange(strings.ReplaceAll(m.received()+m.text(), "\n", "\r\n") + ".")
	if err != nil {
		return "", err
	}
	if replies[0][0] == '2' {
		s.errors = 0 // as Postfix counts them
	}
	return replies[0], nil
}

func (s *soakSession) connect() error {
	dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(s.origin.ip)}}
	conn, err := dialer.Dial("tcp", s.server)
	if err != nil {
		return err
	}
	s.conn, s.text, s.messages, s.errors = conn, textproto.NewConn(conn), 0, 0
	if _, _, err := s.text.ReadResponse(2); err != nil {
		return err
	}
	commands := []string{"EHLO " + s.origin.name + ".test"}
	if s.origin.login != "" {
		commands = append(commands, "AUTH PLAIN "+base64.StdEncoding.EncodeToString([]byte("\x00"+s.origin.login+"\x00"+lab.Password)))
	}
	for _, command := range commands {
		replies, err := s.exchange(command)
		if err != nil {
			return err
		}
		if replies[0][0] != '2' {
			return fmt.Errorf("%.4s: %s", command, replies[0])
		}
	}
	return nil
}

// exchange sends commands in one write, and reads a reply for each.
func (s *soakSession) exchange(commands ...string) ([]string, error) {
	_ = s.conn.SetDeadline(time.Now().Add(2 * time.Minute))
	if _, err := io.WriteString(s.conn, strings.Join(commands, "\r\n")+"\r\n"); err != nil {
		return nil, err
	}
	replies := make([]string, len(commands))
	for i := range commands {
		code, text, err := s.text.ReadResponse(0)
		if err != nil {
			return nil, err
		}
		replies[i] = fmt.Sprint(code, " ", text)
		s.errors += oneIf(code >= 400)
	}
	return replies, nil
}

func (s *soakSession) hangUp() {
	if s.conn != nil {
		_, _ = io.WriteString(s.conn, "QUIT\r\n")
		_ = s.conn.Close()
		s.conn = nil
	}
}
