package checks

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"strconv"
	"strings"

	"github.com/postern/postern/check"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/task"
)

// maxAnswer bounds what a server may say in one run.
const maxAnswer = 1 << 20

var errLongAnswer = errors.New("the answer is too long")

// server is the value of a server key.
type server struct{ network, address string }

// parseServer reads "unix:PATH", "inet:HOST:PORT" or "HOST:PORT".
func parseServer(text string, where tomlfile.Where, p *tomlfile.Problems) server {
	if path, ok := strings.CutPrefix(text, "unix:"); ok && path != "" {
		return server{"unix", where.Pos().Resolve(path)}
	}
	hostPort := strings.TrimPrefix(text, "inet:")
	host, port, _ := net.SplitHostPort(hostPort)
	number, err := strconv.ParseUint(port, 10, 16)
	switch {
	case text == "":
		p.Addf(where.At("server"), `this check needs a server: "inet:HOST:PORT" or "unix:PATH"`)
	case host == "" || err != nil || number == 0 || text == "inet:"+port:
		p.Addf(where.At("server"), `server %q is neither "inet:HOST:PORT" nor "unix:PATH"`, text)
	}
	return server{"tcp", hostPort}
}

// talk runs one conversation, on a connection that ends when ctx does.
func (s server) talk(ctx context.Context, converse func(*connection) (check.Result, error)) (check.Result, error) {
	conn, err := new(net.Dialer).DialContext(ctx, s.network, s.address)
	if err != nil {
		return check.Result{}, err
	}
	hangUp := func() { _ = conn.Close() }
	defer hangUp()
	defer context.AfterFunc(ctx, task.Guard("hanging up", hangUp))()
	result, err := converse(&connection{Conn: conn, allowance: maxAnswer})
	if err != nil {
		return check.Result{}, fmt.Errorf("%s: %w", s.address, err)
	}
	return result, nil
}

// connection fails once the server has said too much.
type connection struct {
	net.Conn
	allowance int64
	ended     error // why the last read failed
}

func (c *connection) Read(b []byte) (int, error) {
	if c.allowance <= 0 {
		c.ended = errLongAnswer
		return 0, c.ended
	}
	n, err := c.Conn.Read(b)
	c.allowance, c.ended = c.allowance-int64(n), err
	return n, err
}

// closeWrite tells the server that the request is complete.
func (c *connection) closeWrite() error {
	return c.Conn.(interface{ CloseWrite() error }).CloseWrite() // TCP and unix sockets both have it
}

// sendAll sends a whole request: head, and then the message.
func (c *connection) sendAll(head string, mail *check.Mail) error {
	if _, err := io.Copy(c, io.MultiReader(strings.NewReader(head), mail.Open())); err != nil {
		return err
	}
	return c.closeWrite()
}

// measure counts the bytes that mail.Open gives. A length that is announced to
// a server must be exact, and MTAs differ on what counts towards Mail.Size.
func measure(mail *check.Mail) (int64, error) {
	size, err := io.Copy(io.Discard, mail.Open())
	if err != nil {
		return 0, fmt.Errorf("reading the message: %w", err)
	}
	return size, nil
}

// nonsense is the error for an answer that breaks its protocol.
func nonsense(answer string) error {
	return fmt.Errorf("cannot understand the answer %.200q", answer)
}

// clientIP is the client's address as text, or "" when it is unknown.
func clientIP(mail *check.Mail) string {
	if !mail.Client.IP.IsValid() {
		return ""
	}
	return mail.Client.IP.Unmap().WithZone("").String()
}
