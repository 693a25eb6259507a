package milter

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"sync"
	"syscall"
	"time"

	"github.com/postern/postern/internal/net/listen"
)

// bufferSize lets the content of an ordinary message come in one read.
const bufferSize = 16 << 10

// errHangUp ends go-milter's session without a line in its own log.
var errHangUp = net.ErrClosed

// link is the connection as go-milter sees it. Reads yield only packets that have
// passed the check. Writes are gathered until the next read, so that an answer
// and its edits leave in one write, or not at all, unless they pass 1 MiB.
type link struct {
	*listen.Conn
	log      *slog.Logger
	limits   limits
	socket   socket
	in       *bufio.Reader
	unread   []byte // of the current packet
	spare    []byte // for the next piece of a body
	out      []byte
	session  linked
	released chan struct{} // is closed when go-milter has finished
}

// linked is what a link needs of its session.
type linked interface {
	answered() // is called when an answer has left
	inContent() bool
	passOverField(data []byte) bool
	takeBody(chunk []byte) error
}

func newLink(conn *listen.Conn, limits limits, log *slog.Logger, session linked) *link {
	l := &link{Conn: conn, log: log, limits: limits, session: session, released: make(chan struct{})}
	l.socket = socket{conn: conn, acknowledge: acknowledger(conn.Conn)}
	l.in = spareReaders.Get().(*bufio.Reader)
	l.in.Reset(&l.socket)
	return l
}

var spareReaders = sync.Pool{New: func() any { return bufio.NewReaderSize(nil, bufferSize) }}

// recycle is for when nothing reads any more.
func (l *link) recycle() {
	l.in.Reset(nil)
	spareReaders.Put(l.in)
	l.in, l.unread = nil, nil
}

// awaitOffer reads the first packet, and leaves it for go-milter to read again.
func (l *link) awaitOffer() (terms, error) {
	l.socket.patience, l.socket.thereafter = l.limits.negotiation, l.limits.negotiation
	p, err := readPacket(l.in, nil)
	if err != nil {
		return terms{}, l.hangUp(err)
	}
	offer, err := p.offer()
	if err != nil {
		return terms{}, l.hangUp(err)
	}
	l.unread = p
	return offer, nil
}

func (l *link) Read(into []byte) (int, error) {
	for len(l.unread) == 0 {
		if err := l.advance(); err != nil {
			return 0, l.hangUp(err)
		}
	}
	n := copy(into, l.unread)
	l.unread = l.unread[n:]
	return n, nil
}

// advance answers the last packet and takes the next.
func (l *link) advance() error {
	l.unread = nil
	if err := l.flush(); err != nil {
		return fmt.Errorf("sending an answer: %w", err)
	}
	l.socket.patience, l.socket.thereafter = l.limits.idle, l.limits.packet
	if l.in.Buffered() > 0 {
		l.socket.patience = l.limits.packet
	} else if l.session.inContent() {
		l.socket.patience = l.limits.content
	}
	spare := l.spare
	l.spare = nil
	p, err := readPacket(l.in, spare)
	if err != nil {
		return err
	}
	if err := p.check(); err != nil {
		return err
	}
	if p.needless() {
		l.spare = spare // Postfix sends these between the pieces of a body
		return nil
	}
	if p.command() == cmdBody {
		// go-milter would copy it, and a large body would fill the heap with such garbage.
		if len(p) > l.in.Size() {
			l.spare = p
		}
		l.unread = []byte{0, 0, 0, 1, cmdBody}
		return l.session.takeBody(p.data())
	}
	if p.command() != cmdHeader || !l.session.passOverField(p.data()) {
		l.unread = p
	}
	return nil
}

func (l *link) Write(p []byte) (int, error) {
	// A new body is too large to gather. The MTA drops it if a refusal follows.
	if len(l.out) > maxPacket {
		if err := l.socket.write(l.out, l.limits.write); err != nil {
			return 0, err
		}
		l.out = l.out[:0]
	}
	l.out = append(l.out, p...)
	return len(p), nil
}

// retract drops what has been written of the current answer.
func (l *link) retract() { l.out = nil }

func (l *link) flush() error {
	if len(l.out) == 0 {
		return nil
	}
	if err := l.socket.write(l.out, l.limits.write); err != nil {
		return err
	}
	l.out = l.out[:0]
	if cap(l.out) > bufferSize/4 {
		l.out = nil
	}
	l.session.answered()
	return nil
}

// hangUp logs why the connection ends, unless the MTA or a drain has ended it.
func (l *link) hangUp(cause error) error {
	if !errors.Is(cause, io.EOF) && !errors.Is(cause, net.ErrClosed) && !errors.Is(cause, syscall.ECONNRESET) {
		l.log.Warn("closing a milter connection", "from", fmt.Sprint(l.RemoteAddr()), "error", cause)
	}
	return errHangUp
}

// Close leaves the socket to package listen.
func (l *link) Close() error {
	close(l.released)
	return nil
}

// go-milter's deadlines would cost two calls a packet, and are the socket's to set.
func (*link) SetReadDeadline(time.Time) error  { return nil }
func (*link) SetWriteDeadline(time.Time) error { return nil }

// socket does the system calls, each within its time.
type socket struct {
	conn        net.Conn
	patience    time.Duration // for the next read; zero keeps the deadline
	thereafter  time.Duration // for all the other reads of this packet together
	acknowledge func()
	unanswered  bool // bytes have come since the last write
}

func (s *socket) Read(into []byte) (int, error) {
	// An MTA with Nagle's algorithm sends no more until those bytes are
	// acknowledged, and the kernel would wait 40 ms for an answer to ride on.
	if s.unanswered {
		s.acknowledge()
	}
	if s.patience > 0 {
		if err := s.conn.SetReadDeadline(time.Now().Add(s.patience)); err != nil {
			return 0, err
		}
	}
	s.patience, s.thereafter, s.unanswered = s.thereafter, 0, true
	return s.conn.Read(into)
}

func (s *socket) write(p []byte, limit time.Duration) error {
	if err := s.conn.SetWriteDeadline(time.Now().Add(limit)); err != nil {
		return err
	}
	s.unanswered = false
	_, err := s.conn.Write(p)
	return err
}
