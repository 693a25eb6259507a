package listen

import (
	"net"
	"sync/atomic"
)

// The bits of Conn.state.
const (
	busy uint32 = 1 << iota
	draining
)

// Conn is a connection that tells its Server whether it has work in hand. It
// starts idle. In a drain, Read on an idle connection gives io.EOF, while Write
// still works, so a last reply is never cut off.
type Conn struct {
	net.Conn
	state atomic.Uint32
}

// Busy marks the start of work that a drain should wait for. It returns false if
// a drain has ended the connection's reading already.
func (c *Conn) Busy() bool {
	for {
		switch state := c.state.Load(); {
		case state == draining:
			return false
		case state&busy != 0 || c.state.CompareAndSwap(state, busy):
			return true
		}
	}
}

// Idle marks the end of that work. It returns false if a drain has begun, and
// the handler should then return.
func (c *Conn) Idle() bool {
	state := c.state.And(^busy)
	if state == busy|draining {
		c.endReading()
	}
	return state&draining == 0
}

func (c *Conn) drain() {
	if c.state.Or(draining) == 0 {
		c.endReading()
	}
}

// endReading, unlike a deadline, cannot be undone by the handler's next one.
func (c *Conn) endReading() {
	socket, ok := c.Conn.(interface{ CloseRead() error })
	if !ok || socket.CloseRead() != nil {
		_ = c.Close()
	}
}
