package smtpclient

import (
	"bufio"
	"bytes"
	"time"
)

// Data sends DATA. After a 354, the caller writes each line and then calls End
// or Close. No write may take longer than stall.
func (c *Conn) Data(stall time.Duration) (Reply, error) {
	reply, err := c.Command("DATA")
	c.inMessage, c.stall = reply.Code == 354, stall
	return reply, err
}

// WriteLine sends a line of the message, which holds no LF and has no ending.
func (c *Conn) WriteLine(line []byte) error { return writeLine(c.w, line) }

func writeLine(w *bufio.Writer, line []byte) error {
	if len(line) > 0 && line[0] == '.' {
		_ = w.WriteByte('.') // RFC 5321 §4.5.2; the writer keeps its first error
	}
	// A remote that takes a bare CR for a line's end would find the end of the
	// message in "\r.\r", and run the rest as commands. That CR becomes a space.
	for {
		i := bytes.IndexByte(line, '\r')
		if i < 0 {
			break
		}
		separator, rest := byte('\r'), line[i+1:]
		if string(rest) == "." || bytes.HasPrefix(rest, []byte(".\r")) {
			separator = ' '
		}
		_, _ = w.Write(line[:i])
		_ = w.WriteByte(separator)
		line = rest
	}
	_, _ = w.Write(line)
	_, err := w.WriteString("\r\n")
	return err
}

// End completes the message, and waits as long as wait for the remote's verdict.
func (c *Conn) End(wait time.Duration) (Reply, error) {
	if err := c.send("."); err != nil {
		return c.Parting(err)
	}
	c.SetDeadline(time.Now().Add(wait))
	reply, err := c.Read()
	c.inMessage = err != nil
	return reply, err
}

// Parting explains a failed write: it returns the refusal with which the remote
// hung up, or else cause. It never returns consent, as the message did not end.
func (c *Conn) Parting(cause error) (Reply, error) {
	c.SetDeadline(time.Now().Add(lastWordWait))
	if reply, err := c.Read(); err == nil && reply.Code >= 400 {
		return reply, nil
	}
	return Reply{}, cause
}
