// Package relayd is an SMTP proxy that takes mail from the operator's MTA and
// hands it to the recipient's MX, under the domain's TLS mode.
//
// It has no queue. The first RCPT opens the connection to the remote, each RCPT is
// put to the remote before it is answered, and the message streams through a line
// at a time. The final dot goes out only once the client's has come in, and the
// client gets 250 only once the remote has said so. At every moment, therefore,
// the message is in the MTA's queue or the remote's, and a crash loses nothing.
package relayd

import (
	"context"
	"io"
	"log/slog"
	"net"
	"time"

	"github.com/emersion/go-smtp"

	"github.com/postern/postern/internal/net/listen"
	"github.com/postern/postern/internal/outbound"
)

// timeouts fit inside those that contrib/postfix/master-relayd.cf gives Postfix.
type timeouts struct {
	search outbound.Timeouts
	client time.Duration // for a command, or for more of the message
	remote time.Duration // for a reply to RCPT or DATA, or to take more of the message
	final  time.Duration // for the reply to the final dot (RFC 5321 §4.5.3.2.6)
}

var defaultTimeouts = timeouts{
	search: outbound.Timeouts{Connect: 20 * time.Second, Address: 90 * time.Second, Search: 4 * time.Minute},
	client: 5 * time.Minute,
	remote: 5 * time.Minute,
	final:  10 * time.Minute,
}

// Server is relayd.
type Server struct {
	// Current gives the configuration in force. A message keeps the one that it
	// began with.
	Current func() (*Settings, *outbound.Policies)
	// Report, if set, is told of each outcome. It must not block.
	Report func(Outcome)
	Log    *slog.Logger

	timeouts *timeouts // nil but in tests
}

// Serve relays for every connection that l yields, so l must come from
// listen.Open. When ctx ends it closes l and the idle connections, lets messages
// that are under way finish for a while, and returns nil.
func (s *Server) Serve(ctx context.Context, l net.Listener) error {
	own := ownAddresses(l)
	server := listen.Server{
		Handle: func(ctx context.Context, conn *listen.Conn) { s.converse(ctx, conn, own) },
		Busy:   func(conn net.Conn) { _, _ = io.WriteString(conn, "421 4.3.2 Too many connections\r\n") },
		Log:    s.Log,
	}
	return server.Serve(ctx, l)
}

// converse gives the connection a go-smtp server of its own, since a shared one
// could not take up a new banner at a reload.
func (s *Server) converse(ctx context.Context, conn *listen.Conn, own listening) {
	settings, _ := s.Current()
	session := &session{Server: s, ctx: ctx, own: own, limits: defaultTimeouts}
	if s.timeouts != nil {
		session.limits = *s.timeouts
	}
	session.wire = newWire(conn, settings.config.MaxLineLength, session.limits.client, s.Log)

	server := smtp.NewServer(smtp.BackendFunc(func(*smtp.Conn) (smtp.Session, error) { return session, nil }))
	server.Domain = settings.config.BannerHost
	server.MaxLineLength = 0 // the wire's job
	server.EnableSMTPUTF8, server.EnableDSN = true, true
	server.ErrorLog = slog.NewLogLogger(s.Log.Handler(), slog.LevelError)
	_ = server.Serve(&single{conn: session.wire})
	_ = server.Shutdown(context.WithoutCancel(ctx)) // waits for the connection to end
}

// single is a listener that yields one connection.
type single struct {
	conn  net.Conn
	taken bool
}

func (l *single) Accept() (net.Conn, error) {
	if l.taken {
		return nil, net.ErrClosed
	}
	l.taken = true
	return l.conn, nil
}

func (l *single) Close() error   { return nil }
func (l *single) Addr() net.Addr { return l.conn.LocalAddr() }
