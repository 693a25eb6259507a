package milter

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"net"
	"sync"
	"time"

	"github.com/postern/postern/internal/net/listen"
)

// bufferSize lets the content of an ordinary message come in one read.
const bufferSize = 16 << 10

// link carries the packets of one connection. It yields only those that have passed
// the check. What is sent is gathered until a flush, so that an answer and its
// edits leave in one write, or not at all.
type link struct {
	*listen.Conn
	limits limits
	socket socket
	in     *bufio.Reader
	spare  []byte // for the next piece of a body
	out    []byte
}

func newLink(conn *listen.Conn, limits limits) *link {
	l := &link{Conn: conn, limits: limits}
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
	l.in = nil
}

// awaitOffer reads the first packet.
func (l *link) awaitOffer() (terms, error) {
	l.socket.patience, l.socket.thereafter = l.limits.negotiation, l.limits.negotiation
	p, err := readPacket(l.in, nil)
	if err != nil {
		return terms{}, err
	}
	return p.offer()
}

// next returns a packet that is good until the next call.
func (l *link) next(patience time.Duration) (packet, error) {
	l.socket.patience, l.socket.thereafter = patience, l.limits.packet
	if l.in.Buffered() > 0 {
		l.socket.patience = l.limits.packet
	}
	p, err := readPacket(l.in, l.spare)
	if err != nil {
		return nil, err
	}
	// A large body would fill the heap with its pieces. Postfix sends macros between them.
	if p.command() == cmdBody && len(p) > l.in.Size() {
		l.spare = p
	} else if p.command() != cmdMacros {
		l.spare = nil
	}
	return p, p.check()
}

// send adds a packet to the current answer.
func (l *link) send(command byte, data []byte) {
	l.out = binary.BigEndian.AppendUint32(l.out, uint32(1+len(data)))
	l.out = append(append(l.out, command), data...)
}

// retract drops what has been gathered of the current answer.
func (l *link) retract() { l.out = nil }

func (l *link) flush() error {
	if err := l.socket.write(l.out, l.limits.write); err != nil {
		return fmt.Errorf("sending an answer: %w", err)
	}
	l.out = l.out[:0]
	if cap(l.out) > bufferSize/4 {
		l.out = nil
	}
	return nil
}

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
