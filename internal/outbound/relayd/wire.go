package relayd

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/postern/postern/internal/net/listen"
	"github.com/postern/postern/internal/outbound"
	"github.com/postern/postern/internal/task"
)

const readBuffer = 64 << 10

// verbs are the commands that reach go-smtp. Any other line ends the connection:
// it is BDAT, a message without its 354, or another protocol, and what follows it
// must not be run.
var verbs = []string{"EHLO", "HELO", "MAIL", "RCPT", "DATA", "RSET", "NOOP", "QUIT", "VRFY", "EXPN", "HELP", "AUTH", "STARTTLS"}

// wire stands between the socket and go-smtp, and alone decides where a command or
// a message ends. It hands go-smtp one whole command at a time, so that go-smtp
// never holds a byte of a message. Left to itself, go-smtp runs the rest of a
// stalled message as commands, answers a long line with 5xx, takes a BDAT chunk
// that was cut short for a whole one, and strips the quotes from addresses.
type wire struct {
	*listen.Conn
	r       *bufio.Reader
	limit   int
	timeout time.Duration
	log     *slog.Logger

	pending       []byte        // what go-smtp is yet to read
	path          outbound.Path // of the last MAIL or RCPT
	nextReply     string        // if set, sent in place of go-smtp's next
	inTransaction bool
	inMessage     bool
	ended         bool
}

func newWire(conn *listen.Conn, limit int, timeout time.Duration, log *slog.Logger) *wire {
	w := &wire{Conn: conn, limit: limit, timeout: timeout, log: log}
	w.r = bufio.NewReaderSize(pacedReader{w}, max(readBuffer, limit+len(".\r\n")))
	return w
}

// pacedReader lets a message take any time, as long as it moves.
type pacedReader struct{ w *wire }

func (r pacedReader) Read(p []byte) (int, error) {
	if r.w.inMessage {
		_ = r.w.SetReadDeadline(time.Now().Add(r.w.timeout))
	}
	return r.w.Conn.Read(p)
}

// Read is called by go-smtp, on a goroutine where nothing else would recover.
func (w *wire) Read(p []byte) (n int, err error) {
	defer func() {
		if cause := recover(); cause != nil {
			task.Report(w.log, "relayd: panic", cause)
			n, err = 0, net.ErrClosed
		}
	}()
	if len(w.pending) == 0 && !w.ended {
		w.pending = w.nextCommand()
	}
	if w.ended {
		return 0, net.ErrClosed
	}
	n = copy(p, w.pending)
	w.pending = w.pending[n:]
	return n, nil
}

// Write is given one line of a reply at a time.
func (w *wire) Write(line []byte) (int, error) {
	switch {
	case w.ended, string(line) == "250-CHUNKING\r\n":
	case w.nextReply != "":
		w.say(w.nextReply + "\r\n")
		w.nextReply = ""
	default:
		w.say(string(line))
	}
	return len(line), nil
}

func (w *wire) Close() error {
	w.ended = true
	return nil // listen.Server closes the socket, after it has freed the connection's place
}

func (w *wire) say(text string) {
	_ = w.SetWriteDeadline(time.Now().Add(w.timeout))
	if _, err := w.Conn.Write([]byte(text)); err != nil {
		w.ended = true
	}
}

// hangUp sends a last reply. Nothing is read after it.
func (w *wire) hangUp(reply string) {
	w.say(reply + "\r\n")
	w.ended = true
}

func (w *wire) draining() bool { return !w.inTransaction && !w.Idle() }

func (w *wire) nextCommand() []byte {
	if w.draining() {
		w.hangUp(shuttingDown)
		return nil
	}
	_ = w.SetReadDeadline(time.Now().Add(w.timeout))
	line, err := readLine(w.r)
	command := string(line.text)
	verb, _, _ := strings.Cut(strings.ToUpper(command), " ")
	switch {
	case err != nil:
		w.readFailed(err)
	case line.overflowed || len(command) > w.limit:
		w.hangUp(fmt.Sprintf("421 4.5.2 Command is longer than max_line_length (%d bytes)", w.limit))
	case !slices.Contains(verbs, verb) || strings.ContainsAny(command, "\x00\r"):
		w.hangUp("421 4.5.1 That is not a command that relayd takes")
	case verb == "MAIL" && !w.Busy():
		w.hangUp(shuttingDown)
	case verb == "MAIL" || verb == "RCPT":
		w.path, command = splitCommand(command)
	}
	return []byte(command + "\r\n")
}

func (w *wire) readFailed(err error) {
	switch {
	case errors.Is(err, os.ErrDeadlineExceeded):
		w.hangUp("421 4.4.2 Timed out waiting for the client")
	case w.draining():
		w.hangUp(shuttingDown)
	}
	w.ended = true
}

// readMessage gives each line of the message to take. After an error the
// connection is over.
func (w *wire) readMessage(take func(line)) error {
	w.inMessage = true
	err := readMessage(w.r, take)
	w.inMessage = false
	if err != nil {
		w.readFailed(err)
		return err
	}
	w.pending = []byte(".\r\n") // go-smtp waits for an end too
	return nil
}

// line is a line without its ending. Its text is good until the next read.
type line struct {
	text       []byte
	crlf       bool // it ended in CRLF, not a bare LF
	overflowed bool // it did not fit the buffer, and text is only its end
}

func readLine(r *bufio.Reader) (line, error) {
	var l line
	text, err := r.ReadSlice('\n')
	afterCR := false
	for errors.Is(err, bufio.ErrBufferFull) {
		l.overflowed, afterCR = true, text[len(text)-1] == '\r'
		text, err = r.ReadSlice('\n')
	}
	if err != nil {
		return line{}, err
	}
	l.text, l.crlf = bytes.CutSuffix(text[:len(text)-1], []byte("\r"))
	l.crlf = l.crlf || afterCR && len(text) == 1
	return l, nil
}

// readMessage undoes dot-stuffing (RFC 5321 §4.5.2). Only CRLF.CRLF ends the
// message: next to a bare LF, a dot is text.
func readMessage(r *bufio.Reader, take func(line)) error {
	for atStart := true; ; {
		l, err := readLine(r)
		if err != nil {
			return err
		}
		if atStart && !l.overflowed && len(l.text) > 0 && l.text[0] == '.' {
			if len(l.text) > 1 {
				l.text = l.text[1:]
			} else if l.crlf {
				return nil
			}
		}
		take(l)
		atStart = l.crlf
	}
}
