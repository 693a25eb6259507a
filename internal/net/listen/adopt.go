package listen

import (
	"context"
	"log/slog"
	"net"

	"github.com/postern/postern/internal/task"
)

// Adopt guards a socket that another has opened, as Open does its own. The Spec's
// addresses are not used. latest is asked at each connection for a Spec that
// replaces it, and gives nil if there is none.
func Adopt(socket net.Listener, spec *Spec, latest func() *Spec, log *slog.Logger) *Listener {
	l := &Listener{opened: spec, admitted: make(chan net.Conn), warnings: throttle{log: log}, headerTimeout: headerTimeout}
	l.spec.Store(spec)
	l.open, l.stop = context.WithCancel(context.Background())
	l.sockets = []net.Listener{socket}
	l.workers.Go(func() {
		defer task.Recover(acceptTask, nil)
		defer l.stop() // the socket's owner may have closed it
		acceptAll(adopted{socket, l.open}, &l.warnings, func(conn net.Conn) {
			if newer := latest(); newer != nil {
				l.spec.Store(newer)
			}
			l.screenAdopted(conn)
		})
	})
	return l
}

// screenAdopted also knows TCP inside a wrapper, such as TLS, which screen would
// take for a unix socket. A PROXY header is then the wrapper's to read.
func (l *Listener) screenAdopted(conn net.Conn) {
	_, isBare := conn.(*net.TCPConn)
	peer := remoteIP(conn)
	if !isBare && peer.IsValid() && !l.spec.Load().allow.Contains(peer) {
		l.refuse(conn, peer, "the peer is not in allow")
		return
	}
	l.screen(conn)
}

// adopted gives net.ErrClosed after Close, which not every kind of listener does.
type adopted struct {
	net.Listener
	open context.Context
}

func (a adopted) Accept() (net.Conn, error) {
	conn, err := a.Listener.Accept()
	if err != nil && a.open.Err() != nil {
		return nil, net.ErrClosed
	}
	return conn, err
}
