// Package smtpclient speaks SMTP to one remote host, a command at a time.
//
// A relay needs what go-smtp's client does not give: our own name in the EHLO
// before STARTTLS, the choice to go on when STARTTLS is refused, parameters
// passed on as they came, and a way to give up in mid-message that cannot end
// the message. Here a refusal is a Reply, and an error means that the connection
// is of no more use. The caller sets the deadlines.
package smtpclient

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"strings"
	"time"

	"github.com/postern/postern/internal/task"
)

const (
	maxReplyLine = 8 << 10
	writeBuffer  = 64 << 10
	lastWordWait = 2 * time.Second // for a QUIT to leave, or a parting reply to come
)

// Conn is a connection to a remote.
type Conn struct {
	raw     net.Conn
	unwatch func() bool
	r       *bufio.Reader
	w       *bufio.Writer

	name       string
	extensions map[string]bool
	inMessage  bool
	stall      time.Duration // how long one write of the message may take
}

// Dial connects to addr. The connection is cut when ctx ends.
func Dial(ctx context.Context, addr netip.AddrPort, deadline time.Time) (*Conn, error) {
	raw, err := (&net.Dialer{Deadline: deadline}).DialContext(ctx, "tcp", addr.String())
	if err != nil {
		return nil, err
	}
	return New(ctx, raw), nil
}

// New is Dial for a connection that is already open.
func New(ctx context.Context, raw net.Conn) *Conn {
	c := &Conn{raw: raw, unwatch: context.AfterFunc(ctx, task.Closing(raw))}
	c.use(raw)
	return c
}

func (c *Conn) use(stream net.Conn) {
	c.r = bufio.NewReaderSize(stream, maxReplyLine)
	c.w = bufio.NewWriterSize(pacedWriter{c, stream}, writeBuffer)
}

// pacedWriter lets a message take any time, as long as it moves.
type pacedWriter struct {
	c      *Conn
	stream net.Conn
}

func (w pacedWriter) Write(p []byte) (int, error) {
	if w.c.inMessage {
		w.c.SetDeadline(time.Now().Add(w.c.stall))
	}
	return w.stream.Write(p)
}

// SetDeadline bounds all that follows.
func (c *Conn) SetDeadline(t time.Time) { _ = c.raw.SetDeadline(t) }

// Read returns the next reply, which at first is the banner.
func (c *Conn) Read() (Reply, error) {
	reply, err := readReply(c.r)
	if errors.Is(err, io.EOF) {
		err = errors.New("the remote closed the connection")
	}
	return reply, err
}

// Command sends one line and returns its reply.
func (c *Conn) Command(line string) (Reply, error) {
	if strings.ContainsAny(line, "\x00\r\n") {
		return Reply{}, fmt.Errorf("a command must be one line: %+.60q", line)
	}
	if err := c.send(line); err != nil {
		return Reply{}, err
	}
	return c.Read()
}

func (c *Conn) send(line string) error {
	_, _ = c.w.WriteString(line + "\r\n") // Flush reports its error
	return c.w.Flush()
}

// Hello sends EHLO, and HELO if that is refused for good (RFC 5321 §3.2).
func (c *Conn) Hello(name string) (Reply, error) {
	c.extensions = map[string]bool{}
	reply, err := c.Command("EHLO " + name)
	if reply.Permanent() {
		return c.Command("HELO " + name)
	}
	if reply.OK() {
		// The first line names the host, and each other one an extension (RFC 5321 §4.1.1.1).
		c.name, _, _ = strings.Cut(reply.Lines[0], " ")
		for _, line := range reply.Lines[1:] {
			keyword, _, _ := strings.Cut(line, " ")
			c.extensions[strings.ToUpper(keyword)] = true
		}
	}
	return reply, err
}

// Name is what the remote called itself in its reply to EHLO.
func (c *Conn) Name() string { return c.name }

// Offers reports whether the last EHLO listed an extension.
func (c *Conn) Offers(keyword string) bool { return c.extensions[keyword] }

// Handshake starts TLS, once the remote has agreed to STARTTLS. Hello must follow.
func (c *Conn) Handshake(config *tls.Config) (tls.ConnectionState, error) {
	secured := tls.Client(c.raw, config)
	// New buffers drop whatever plain text was slipped in behind the 220 (RFC 3207 §4.2).
	c.use(secured)
	err := secured.Handshake()
	return secured.ConnectionState(), err
}

// Close says QUIT and hangs up. In mid-message it only hangs up, which makes the
// remote drop what it has (RFC 5321 §3.8).
func (c *Conn) Close() {
	if !c.inMessage {
		c.SetDeadline(time.Now().Add(lastWordWait))
		_ = c.send("QUIT")
	}
	c.unwatch()
	_ = c.raw.Close()
}
