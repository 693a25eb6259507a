package listen

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/postern/postern/internal/task"
)

// acceptPause is the wait after a failed accept, in which descriptors may be freed.
const acceptPause = 50 * time.Millisecond

var errInUse = errors.New("another process is listening there; is this daemon running already, or does postfwd have the port?")

// Listener is a net.Listener for all of a Spec's addresses. Its Accept fails
// only after Close.
type Listener struct {
	opened        *Spec
	spec          atomic.Pointer[Spec]
	sockets       []net.Listener
	admitted      chan net.Conn
	warnings      throttle
	headerTimeout time.Duration

	open    context.Context
	stop    context.CancelFunc
	workers sync.WaitGroup
	closing sync.Once
}

// Open binds every address of spec, or none, and logs each.
func Open(spec *Spec, log *slog.Logger) (*Listener, error) {
	return open(spec, log, headerTimeout)
}

func open(spec *Spec, log *slog.Logger, headerTimeout time.Duration) (*Listener, error) {
	if len(spec.addresses) == 0 {
		return nil, errors.New("there is no address to listen on")
	}
	l := &Listener{opened: spec, admitted: make(chan net.Conn), warnings: throttle{log: log}, headerTimeout: headerTimeout}
	l.spec.Store(spec)
	l.open, l.stop = context.WithCancel(context.Background())
	for _, a := range spec.addresses {
		socket, err := spec.bind(a)
		if err != nil {
			_ = l.Close()
			return nil, fmt.Errorf("cannot listen on %s: %w", a, err)
		}
		l.sockets = append(l.sockets, socket)
	}
	for _, socket := range l.sockets {
		log.Info("listening", "address", spell(socket.Addr()))
		l.workers.Go(task.Guard(acceptTask, func() { acceptAll(socket, &l.warnings, l.screen) }))
	}
	return l, nil
}

func (s *Spec) bind(a Address) (net.Listener, error) {
	if a.Network == "unix" {
		return Unix(a.Name, s.mode, s.group)
	}
	config := net.ListenConfig{Control: s.limitSegments}
	config.SetMultipathTCP(false) // a connection is judged by its one address
	socket, err := config.Listen(context.Background(), a.Network, a.Name)
	if errors.Is(err, syscall.EADDRINUSE) {
		return nil, errInUse
	}
	if wrapped, ok := errors.AsType[*net.OpError](err); ok {
		return nil, wrapped.Err // without a second copy of the address
	}
	return socket, err
}

// limitSegments loses only speed if it fails.
func (s *Spec) limitSegments(_, _ string, socket syscall.RawConn) error {
	if s.segmentSize == 0 {
		return nil
	}
	return socket.Control(func(fd uintptr) {
		_ = syscall.SetsockoptInt(int(fd), syscall.IPPROTO_TCP, syscall.TCP_MAXSEG, s.segmentSize)
	})
}

const acceptTask = "accepting a connection"

// acceptAll returns only when socket is closed. Any other failure, such as a
// want of descriptors, passes, and new clients wait in the kernel's backlog.
func acceptAll(socket net.Listener, warnings *throttle, take func(net.Conn)) {
	for {
		var conn net.Conn
		err := task.Try(acceptTask, func() (err error) {
			conn, err = socket.Accept()
			return err
		})
		switch {
		case err == nil:
			handOver(conn, take)
		case errors.Is(err, net.ErrClosed):
			return
		default:
			at := spell(socket.Addr())
			warnings.warn(time.Now(), "cannot accept connections; still trying", at, "address", at, "error", err)
			time.Sleep(acceptPause)
		}
	}
}

// handOver closes conn if take panics, so that its peer does not wait.
func handOver(conn net.Conn, take func(net.Conn)) {
	err := task.Try(acceptTask, func() error {
		take(conn)
		return nil
	})
	if err != nil {
		task.Closing(conn)()
	}
}

func (l *Listener) screen(conn net.Conn) {
	spec := l.spec.Load()
	tcp, isTCP := conn.(*net.TCPConn)
	switch peer := remoteIP(conn); {
	case !isTCP:
		l.admit(conn)
	case spec.proxyFrom.Contains(peer):
		// A slow header must not hold up the connections behind it.
		l.workers.Go(task.Guard(acceptTask, func() { handOver(tcp, func(net.Conn) { l.screenProxied(tcp, spec) }) }))
	case spec.allow.Contains(peer):
		l.admit(conn)
	default:
		l.refuse(conn, peer, "the peer is not in allow")
	}
}

func (l *Listener) screenProxied(balancer *net.TCPConn, spec *Spec) {
	keep := context.AfterFunc(l.open, task.Closing(balancer))
	conn, err := unwrap(balancer, l.headerTimeout)
	switch {
	case !keep():
	case errors.Is(err, errHungUp): // a plain TCP health check
		_ = balancer.Close()
	case err != nil:
		l.refuse(balancer, remoteIP(balancer), "the peer is in proxy_from, but "+err.Error())
	case spec.allow.Contains(remoteIP(conn)):
		l.admit(conn)
	case conn == net.Conn(balancer): // a health check, which has seen enough
		_ = balancer.Close()
	default:
		l.refuse(balancer, remoteIP(conn), "the client in the PROXY header is not in allow")
	}
}

func (l *Listener) admit(conn net.Conn) {
	select {
	case l.admitted <- conn:
	case <-l.open.Done():
		_ = conn.Close()
	}
}

func (l *Listener) refuse(conn net.Conn, from netip.Addr, reason string) {
	l.warnings.warn(time.Now(), "connection refused", from.String(),
		"from", from.String(), "address", spell(conn.LocalAddr()), "reason", reason)
	_ = conn.Close()
}

// Accept returns the next connection that may be served.
func (l *Listener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.admitted:
		return conn, nil
	case <-l.open.Done():
		return nil, net.ErrClosed
	}
}

// Close closes the sockets. Connections that Accept has returned stay open.
func (l *Listener) Close() (err error) {
	l.closing.Do(func() {
		l.stop()
		for _, socket := range l.sockets {
			err = errors.Join(err, socket.Close())
		}
		l.workers.Wait()
	})
	return err
}

// Addr returns the first of Addrs.
func (l *Listener) Addr() net.Addr { return l.sockets[0].Addr() }

// Addrs returns the bound addresses in the Spec's order, with port 0 filled in.
func (l *Listener) Addrs() []net.Addr {
	addrs := make([]net.Addr, len(l.sockets))
	for i, socket := range l.sockets {
		addrs[i] = socket.Addr()
	}
	return addrs
}

// Update applies spec's allow, proxy_from and max_connections to connections
// that are yet to come. It reports whether spec also asks for other sockets than
// the open ones, which stay as they are.
func (l *Listener) Update(spec *Spec) (needsRestart bool) {
	l.spec.Store(spec)
	return !l.opened.SameSockets(spec)
}

// remoteIP is not valid for a unix socket.
func remoteIP(conn net.Conn) netip.Addr {
	tcp, _ := conn.RemoteAddr().(*net.TCPAddr)
	return tcp.AddrPort().Addr().Unmap().WithZone("")
}

func spell(addr net.Addr) string {
	return Address{addr.Network(), addr.String()}.String()
}
