// Package policyd is the door for Postfix's policy delegation protocol
// (SMTPD_POLICY_README), and for Exim through the ACLs in contrib/exim.
//
// An MTA sends a request, which is lines of name=value and an empty line, and
// reads one answer. The requests about one message share an "instance", under
// which its [acl.Transaction] is kept from the first recipient to the end of the
// data. The door holds no policy: it turns a request into facts, and acl's
// verdict into the MTA's words.
//
// A RCPT from Postfix goes from serve in server.go to recipient in postfix.go,
// and one from Exim to recipient in exim.go.
package policyd

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"sync/atomic"
	"time"

	"github.com/postern/postern/acl"
	"github.com/postern/postern/internal/net/listen"
	"github.com/postern/postern/internal/task"
)

const (
	// silenceLimit is well past the 300 s after which Postfix hangs up itself.
	silenceLimit = 10 * time.Minute
	// A deadline is moved only this often, to spare each request a timer.
	deadlineStep = time.Minute
)

// Server answers policy requests.
type Server struct {
	// Policy returns the policy in force. It is called from many goroutines. A
	// message keeps the policy that it began with.
	Policy func() *acl.Policy
	// Log gets what is wrong with requests and wiring; the policy itself logs
	// the verdicts. It defaults to [slog.Default].
	Log *slog.Logger
}

// Serve answers the connections of l until ctx ends. It then gives the messages in
// flight up to 15 seconds, closes l, finishes the requests in hand and returns
// nil. It believes whoever can connect.
func (s *Server) Serve(ctx context.Context, l net.Listener) error {
	service := newService(s)
	server := listen.Server{Handle: service.serve, Busy: turnAway, Log: service.log}
	open, closeDoor := context.WithCancel(context.WithoutCancel(ctx))
	defer closeDoor()
	defer context.AfterFunc(ctx, func() {
		defer closeDoor()
		defer task.Recover("draining", nil)
		service.finishMessages()
	})()
	return server.Serve(open, l)
}

// service is what the connections of one listener share.
type service struct {
	policy   func() *acl.Policy
	log      *slog.Logger
	sessions *sessions
	postfix  *postfixDoor
	exim     *eximDoor
	draining atomic.Bool
}

func newService(server *Server) *service {
	s := &service{policy: server.Policy, log: cmp.Or(server.Log, slog.Default()), sessions: newSessions()}
	s.postfix = newPostfixDoor(s)
	s.exim = &eximDoor{s, newTransactions()}
	return s
}

// serve answers one connection's requests. What is not a request gets no answer:
// Postfix then tries once more, and both MTAs tell the client to come back later.
func (s *service) serve(ctx context.Context, conn *listen.Conn) {
	var (
		requests = newReader(conn)
		caller   postfixCaller
		answer   []byte
		extended = time.Now()
	)
	defer caller.hangUp()
	_ = conn.SetDeadline(extended.Add(silenceLimit))
	for {
		r, err := requests.next()
		if err != nil {
			s.logBadRequest(conn, err)
			return
		}
		conn.Busy()
		now := time.Now()
		if now.Sub(extended) > deadlineStep {
			extended = now
			_ = conn.SetDeadline(now.Add(silenceLimit))
		}
		if r.exim != nil { // it reads to the end of the stream
			_, _ = io.WriteString(conn, s.exim.answer(ctx, now, r).String())
			return
		}
		answer = appendAction(answer[:0], s.postfix.answer(ctx, now, &caller, r))
		if _, err := conn.Write(answer); err != nil || !conn.Idle() {
			return
		}
	}
}

func (s *service) logBadRequest(conn net.Conn, err error) {
	if !errors.Is(err, io.EOF) {
		s.log.Warn("bad policy request; closing the connection", "from", fmt.Sprint(conn.RemoteAddr()), "error", err)
	}
}

// turnAway reads the request first, or the close could overtake the answer.
func turnAway(conn net.Conn) {
	if _, err := newReader(conn).next(); err == nil {
		_, _ = conn.Write(appendAction(nil, "451 4.3.2 Policy service is busy, try again later"))
	}
}

func appendAction(answer []byte, action string) []byte {
	return append(append(append(answer, "action="...), action...), "\n\n"...)
}
