package submit

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"syscall"
	"time"
	"unicode/utf8"

	"github.com/emersion/go-smtp"

	"github.com/postern/postern/internal/task"
)

const (
	commandTimeout = time.Minute
	// The MTA's filters may be slow, and giving up too soon makes a duplicate.
	dataTimeout = 10 * time.Minute // RFC 5321 4.5.3.2.6
	// lastWords is how long a shutdown waits for the answer to a final dot.
	lastWords = 10 * time.Second
)

var (
	// errNoServer is a fault that any other message would meet too.
	errNoServer = errors.New("no session with submit.server")
	// errNotOurs says that the message is, or has been, in other hands.
	errNotOurs = errors.New("the message is not ours to send")
)

// Flush tries each waiting message once, and returns how many the MTA took. The
// error names those that stay.
func (s *Spool) Flush(ctx context.Context, now time.Time) (taken int, err error) {
	s.sweep(now)
	files, err := s.list(waiting)
	faults := []error{err}
	for _, file := range files {
		switch _, err := s.send(ctx, file.Name()); {
		case err == nil:
			taken++
		case errors.Is(err, errNoServer):
			return taken, errors.Join(append(faults, err)...)
		case !errors.Is(err, errNotOurs):
			faults = append(faults, fmt.Errorf("%s: %w", s.path(waiting, file.Name()), err))
		}
	}
	return taken, errors.Join(faults...)
}

// send hands one waiting message to the MTA.
func (s *Spool) send(ctx context.Context, name string) (Message, error) {
	f, err := s.claim(name)
	if err != nil {
		return Message{}, err
	}
	defer func() { _ = f.Close() }()
	file, err := io.ReadAll(f)
	if err != nil {
		return Message{}, err
	}
	m, err := decode(file)
	if err != nil {
		return m, err
	}
	client, err := s.connect(ctx)
	if err != nil {
		return m, fmt.Errorf("%w %s: %w", errNoServer, net.JoinHostPort(s.host, s.port), err)
	}
	defer client.end()
	if err := client.transfer(m); err != nil {
		return m, err
	}
	// Before QUIT, since a crash from here until the rename makes a duplicate.
	if err := os.Rename(f.Name(), s.path(sent, name)); err != nil {
		return m, fmt.Errorf("it was sent, but cannot be marked so: %w", err)
	}
	return m, errors.Join(syncFolder(s.path(sent, "")), f.Truncate(0))
}

// claim locks a waiting file whose key has not been sent. The lock ends with
// the file or the process.
func (s *Spool) claim(name string) (*os.File, error) {
	f, err := os.OpenFile(s.path(waiting, name), os.O_RDWR|syscall.O_NOFOLLOW, 0)
	if err == nil {
		err = syscall.Flock(int(f.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
		if err == nil {
			err = s.dropIfSent(name)
		}
		if err == nil {
			return f, nil
		}
		_ = f.Close()
	}
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.EWOULDBLOCK) {
		return nil, errNotOurs
	}
	return nil, err
}

func (s *Spool) dropIfSent(name string) error {
	_, err := os.Stat(s.path(sent, name))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err == nil {
		err = os.Remove(s.path(waiting, name))
	}
	if err == nil {
		return errNotOurs
	}
	return err
}

// session is a connection that is cut when its context ends.
type session struct {
	*smtp.Client
	ctx     context.Context
	conn    net.Conn
	unwatch func() bool
}

func (s *Spool) connect(ctx context.Context) (*session, error) {
	dialer := net.Dialer{Timeout: commandTimeout}
	if source, known := s.Source(); known {
		dialer.LocalAddr = &net.TCPAddr{IP: source.AsSlice()}
	}
	conn, err := dialer.DialContext(ctx, "tcp", net.JoinHostPort(s.host, s.port))
	if err != nil {
		return nil, err
	}
	c := &session{Client: smtp.NewClient(conn), ctx: ctx, conn: conn}
	c.CommandTimeout, c.SubmissionTimeout = commandTimeout, dataTimeout
	c.unwatch = context.AfterFunc(ctx, task.Closing(conn))
	if err := c.Hello(s.hostname); err != nil {
		c.end()
		return nil, err
	}
	return c, nil
}

func (c *session) transfer(m Message) error {
	envelope := m.Sender.Quoted() + m.Recipient.Quoted()
	if err := c.Mail(m.Sender.Quoted(), &smtp.MailOptions{UTF8: utf8.RuneCountInString(envelope) < len(envelope)}); err != nil {
		return err
	}
	if err := c.Rcpt(m.Recipient.Quoted(), nil); err != nil {
		return err
	}
	data, err := c.Data()
	if err != nil {
		return err
	}
	_ = c.conn.SetDeadline(time.Now().Add(dataTimeout)) // go-smtp sets none for the data
	if _, err := data.Write(m.Data); err != nil {
		return err
	}
	c.unwatch()
	c.unwatch = context.AfterFunc(c.ctx, task.Guard("hanging up", func() { time.AfterFunc(lastWords, task.Closing(c.conn)) }))
	return data.Close()
}

func (c *session) end() {
	c.CommandTimeout = time.Second
	_ = c.Quit()
	c.unwatch()
	_ = c.conn.Close()
}
