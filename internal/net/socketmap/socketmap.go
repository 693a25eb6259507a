// Package socketmap serves lookup tables to an MTA over the socketmap protocol.
//
// A request is one netstring, "NAME KEY", and so is its reply: "OK VALUE",
// "NOTFOUND ", "TEMP REASON" or "PERM REASON". Postfix and sendmail keep a
// connection open for many requests. Exim's ${readsocket} sends one, shuts down
// its sending side and reads until we close. Whatever goes wrong on our side is
// TEMP, because sendmail takes PERM for a reason to return the mail.
package socketmap

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/postern/postern/internal/mail/safetext"
	"github.com/postern/postern/internal/net/listen"
	"github.com/postern/postern/internal/task"
)

const (
	idleTimeout    = time.Hour        // sendmail holds a connection as long as its SMTP session lasts
	requestTimeout = 30 * time.Second // to send the rest of a request, and to take the reply
	lookupTimeout  = 40 * time.Second // Postfix waits 100 s
	drainTimeout   = 5 * time.Second  // it follows the other doors' 45 s, and systemd allows 90 in all
)

// Status is the first word of a reply.
type Status string

// The statuses of socketmap_table(5).
const (
	OK       Status = "OK"
	NotFound Status = "NOTFOUND"
	Temp     Status = "TEMP"
	Perm     Status = "PERM"
)

// Reply answers one lookup. Text is the value for OK, and the reason for Temp
// and Perm.
type Reply struct {
	Status Status
	Text   string
}

// Lookup finds a key in one map. It must return when ctx ends.
type Lookup func(ctx context.Context, key string) Reply

// Server answers for a fixed set of maps. A Lookup that must follow a reload
// reads the current configuration itself.
type Server struct {
	Maps map[string]Lookup
	Log  *slog.Logger
}

// Serve answers on l until ctx ends. It then closes l, answers the requests
// that are under way, and returns nil.
func (s *Server) Serve(ctx context.Context, l net.Listener) error {
	server := listen.Server{Handle: s.converse, Busy: turnAway, Log: s.Log, DrainTimeout: drainTimeout}
	return server.Serve(ctx, l)
}

// turnAway reads the request first, as closing on unread data may lose the reply.
func turnAway(conn net.Conn) {
	_, _ = readNetstring(bufio.NewReader(conn))
	_ = send(conn, Reply{Temp, "too many connections"})
}

func (s *Server) converse(ctx context.Context, conn *listen.Conn) {
	r := bufio.NewReader(conn)
	for conn.Idle() {
		_ = conn.SetReadDeadline(time.Now().Add(idleTimeout))
		if _, err := r.Peek(1); err != nil || !conn.Busy() {
			return
		}
		_ = conn.SetReadDeadline(time.Now().Add(requestTimeout))
		request, err := readNetstring(r)
		if err != nil {
			s.Log.Warn("socketmap: bad request", "from", fmt.Sprint(conn.RemoteAddr()), "error", err)
			if errors.Is(err, errMalformed) {
				_ = send(conn, Reply{Temp, err.Error()})
			}
			return
		}
		if send(conn, s.answer(ctx, request)) != nil {
			return
		}
	}
}

func (s *Server) answer(ctx context.Context, request string) (reply Reply) {
	name, key, ok := strings.Cut(request, " ")
	if !ok {
		return Reply{Temp, "a request is a map's name, a space and a key"}
	}
	lookup := s.Maps[name]
	if lookup == nil {
		known := strings.Join(slices.Sorted(maps.Keys(s.Maps)), ", ")
		s.Log.Warn("socketmap: unknown map", "map", name, "known", known)
		return Reply{Temp, fmt.Sprintf("no map %q; there are: %s", name, known)}
	}
	defer func() {
		if cause := recover(); cause != nil {
			task.Report(s.Log, "socketmap: panic", cause, "map", name, "key", key)
			reply = Reply{Temp, "internal error"}
		}
	}()
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	return lookup(ctx, key)
}

func send(conn net.Conn, reply Reply) error {
	_ = conn.SetWriteDeadline(time.Now().Add(requestTimeout))
	_, err := io.WriteString(conn, netstring(reply.encode()))
	return err
}

// encode never cuts or mends a value, since part of a route or of a TLS policy
// is another route or policy.
func (r Reply) encode() string {
	switch r.Status {
	case OK:
		if strings.ContainsAny(r.Text, "\x00\r\n") {
			return "TEMP the value is not one line of text"
		}
		if len("OK ")+len(r.Text) > maxReply {
			return fmt.Sprintf("TEMP the value is longer than %d bytes", maxReply)
		}
		return "OK " + r.Text
	case NotFound:
		return "NOTFOUND "
	case Perm:
		return "PERM " + safetext.Reply(r.Text)
	default:
		return "TEMP " + safetext.Reply(r.Text)
	}
}
