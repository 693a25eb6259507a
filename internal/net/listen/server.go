package listen

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"time"

	"github.com/postern/postern/internal/task"
)

const (
	defaultDrainTimeout = 30 * time.Second

	// unwindTimeout is for handlers to return once their connections are closed.
	unwindTimeout = time.Second

	// Turning connections away has a cap and a time limit of its own, or it would
	// use up what max_connections is there to save.
	maxTurningAway  = 256
	turnAwayTimeout = 2 * time.Second
)

// Server runs a door's handler on each connection of a listener.
type Server struct {
	// Handle serves one connection, which is closed when it returns or panics.
	// Its context outlives that of Serve, and ends when the drain does.
	Handle func(ctx context.Context, conn *Conn)
	// Busy, if set, tells a connection past the cap to try later. It has two
	// seconds before the connection is closed.
	Busy func(conn net.Conn)
	// Log defaults to slog.Default.
	Log *slog.Logger
	// DrainTimeout bounds the wait for busy connections; 30 s by default.
	DrainTimeout time.Duration
}

// serving is the state of one call of Serve.
type serving struct {
	*Server
	listener    net.Listener
	warnings    throttle
	turningAway chan struct{}
	workers     sync.WaitGroup

	mu    sync.Mutex
	conns map[*Conn]struct{}
}

// Serve accepts connections until ctx ends or l is closed, and then drains: l is
// closed, idle connections are ended, and busy ones are waited for. It returns
// nil if ctx ended, and otherwise net.ErrClosed. The cap on connections is that
// of l's Spec, or the default if l is not a *Listener.
func (s *Server) Serve(ctx context.Context, l net.Listener) error {
	run := &serving{
		Server:      s,
		listener:    l,
		warnings:    throttle{log: cmp.Or(s.Log, slog.Default())},
		turningAway: make(chan struct{}, maxTurningAway),
		conns:       map[*Conn]struct{}{},
	}
	work, abandon := context.WithCancel(context.WithoutCancel(ctx))
	defer abandon()

	keep := context.AfterFunc(ctx, task.Closing(l))
	acceptAll(l, &run.warnings, func(conn net.Conn) { run.start(work, conn) })
	closedByOther := keep()
	_ = l.Close() // a Listener's returns only when its socket files are gone
	run.drain(abandon)
	if closedByOther {
		return net.ErrClosed
	}
	return nil
}

func (s *serving) start(ctx context.Context, accepted net.Conn) {
	limit := defaultMaxConnections
	if l, ok := s.listener.(*Listener); ok {
		limit = l.spec.Load().maxConnections
	}
	conn := &Conn{Conn: accepted}
	admitted := s.add(conn, limit)
	if !admitted {
		s.warnings.warn(time.Now(), "too many connections; turning new ones away", "",
			"address", spell(s.listener.Addr()), "max_connections", limit)
		s.turnAway(accepted)
		return
	}
	s.workers.Go(func() {
		defer task.Recover("ending a connection", nil)
		defer s.finish(conn, func() { s.remove(conn) })
		s.Handle(ctx, conn)
	})
}

func (s *serving) turnAway(conn net.Conn) {
	if s.Busy == nil || len(s.turningAway) == cap(s.turningAway) {
		_ = conn.Close()
		return
	}
	s.turningAway <- struct{}{}
	s.workers.Go(func() {
		defer task.Recover("ending a connection", nil)
		defer time.AfterFunc(turnAwayTimeout, task.Closing(conn)).Stop()
		defer s.finish(conn, func() { <-s.turningAway })
		s.Busy(conn)
	})
}

// finish is deferred. It gives up the connection's place before it closes, so a
// peer that sees the end finds room for its next.
func (s *serving) finish(conn net.Conn, release func()) {
	if fault := recover(); fault != nil {
		task.Report(s.warnings.log, "panic; closing the connection", fault, "from", fmt.Sprint(conn.RemoteAddr()))
	}
	release()
	_ = conn.Close()
}

func (s *serving) add(conn *Conn, limit int) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.conns) >= limit {
		return false
	}
	s.conns[conn] = struct{}{}
	return true
}

func (s *serving) remove(conn *Conn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.conns, conn)
}

// each returns how many connections there were.
func (s *serving) each(do func(*Conn)) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	for conn := range s.conns {
		do(conn)
	}
	return len(s.conns)
}

func (s *serving) drain(abandon context.CancelFunc) {
	s.each((*Conn).drain)
	done := make(chan struct{})
	task.Go("draining", func() {
		s.workers.Wait()
		close(done)
	})
	select {
	case <-done:
		return
	case <-time.After(cmp.Or(s.DrainTimeout, defaultDrainTimeout)):
	}
	// Closing comes first, so that no answer is sent from work that was cut short.
	cut := s.each(func(conn *Conn) { _ = conn.Close() })
	if cut > 0 {
		s.warnings.log.Warn("closing connections that did not finish in time", "connections", cut)
	}
	abandon()
	select {
	case <-done:
	case <-time.After(unwindTimeout):
	}
}
