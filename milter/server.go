// Package milter is the door through which Postfix and sendmail show Postern a
// whole message, and let it change one.
//
// The MTA opens a connection for each SMTP session and relays that session's
// events as packets. Each is checked (frame.go) and then handed (events.go) to
// the session (session.go), which puts the questions to package acl: one at each
// RCPT, and one at the end of the message. The last answer comes with the edits
// that carry the verdicts out (edit.go). The MTA waits for no other answer, and
// sends the body only if the policy reads it.
//
// The protocol's names and the form of a refusal are go-milter's. Its server is
// not used: it trusts each packet, cannot survive a panic, and is slower.
//
// A fault never lets mail pass: it gives a 4xx, or closes the connection, which
// the MTA must be set to treat as one.
package milter

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"syscall"
	"time"

	"github.com/postern/postern/acl"
	"github.com/postern/postern/internal/net/listen"
)

// Server answers an MTA's milter connections.
type Server struct {
	// Policy returns the policy in force. A message keeps the one it began with.
	Policy func() *acl.Policy
	// Log gets faults; verdicts are logged by the policy. It defaults to slog.Default.
	Log *slog.Logger
	// Local says that the mail did not come by SMTP, as on Postfix's
	// non_smtpd_milters. Such mail is trusted, and no recipient is refused.
	Local bool
}

// limits bound what one peer, or all together, can hold on to.
type limits struct {
	negotiation time.Duration // for the first packet, which an MTA sends at once
	idle        time.Duration // for any other to begin
	content     time.Duration // instead, while a message holds one of the places
	packet      time.Duration // for the rest of one
	write       time.Duration
	oldPolicy   time.Duration // see session.choosePolicy
	messages    int           // whose content is being gathered or judged
}

func defaultLimits() limits {
	return limits{
		negotiation: 30 * time.Second,
		// sendmail waits an hour for a command, and the milter hears nothing
		// while a slow client sends its data.
		idle: 4 * time.Hour,
		// Both MTAs have the whole message before they begin to pass it on.
		content: 5 * time.Minute,
		// Postfix can keep half a packet buffered while it waits 5 minutes for its client.
		packet:    10 * time.Minute,
		write:     30 * time.Second,
		oldPolicy: 5 * time.Minute,
		messages:  1000,
	}
}

// Serve answers connections until ctx ends. It then closes l, finishes the
// messages in flight and returns nil. If another closes l, it does the same and
// returns [net.ErrClosed].
func (s *Server) Serve(ctx context.Context, l net.Listener) error {
	return s.serve(ctx, l, defaultLimits())
}

// serving is what the connections of one call of Serve share.
type serving struct {
	*Server
	log      *slog.Logger
	limits   limits
	inFlight chan struct{} // holds a token for each message whose content has begun
}

func (s *Server) serve(ctx context.Context, l net.Listener, limits limits) error {
	run := &serving{s, cmp.Or(s.Log, slog.Default()), limits, make(chan struct{}, limits.messages)}
	server := listen.Server{
		Log: run.log,
		Handle: func(ctx context.Context, conn *listen.Conn) {
			run.converse(&session{ctx: ctx}, conn)
		},
		// A closed connection would leave the answer to the MTA's default action.
		Busy: func(conn net.Conn) {
			run.converse(&session{ctx: ctx, turnedAway: true}, &listen.Conn{Conn: conn})
		},
	}
	return server.Serve(ctx, l)
}

// converse serves one connection. It logs why that ends, unless the MTA or a drain
// has ended it. A panic is left to package listen, which closes the connection.
func (run *serving) converse(s *session, conn *listen.Conn) {
	growStack()
	s.serving, s.link = run, newLink(conn, run.limits)
	defer s.link.recycle()
	defer s.endClient()
	err := s.serve()
	if err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, net.ErrClosed) && !errors.Is(err, syscall.ECONNRESET) {
		run.log.Warn("closing a milter connection", "from", fmt.Sprint(conn.RemoteAddr()), "error", err)
	}
}
