package queue

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/syslog"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/postern/postern/internal/mail/safetext"
)

// sendmail's own listing cuts addresses short, and it has no command that deletes. So it is
// asked only where its queues are, and the files there are read and removed directly.
type sendmail struct{ command }

// quarantined is a message's control file, "hfID", and its body, "dfID".
type quarantined struct{ id, control, body string }

func (s sendmail) files(ctx context.Context) (files []quarantined, err error) {
	err = s.eachLine(ctx, func(line string) error {
		// A queue's heading is "\t\tFOLDER (2 requests)". Its messages follow, further in.
		end := strings.LastIndex(line, " (")
		if !strings.HasPrefix(line, "\t\t/") || end < 0 {
			return nil
		}
		folder := strings.TrimSuffix(line[2:end], "/df")
		controls, bodies := subfolder(folder, "qf"), subfolder(folder, "df")
		entries, err := os.ReadDir(controls)
		for _, entry := range entries {
			if id, held := strings.CutPrefix(entry.Name(), "hf"); held && wellFormed(id) && entry.Type().IsRegular() {
				files = append(files, quarantined{id, filepath.Join(controls, "hf"+id), filepath.Join(bodies, "df"+id)})
			}
		}
		return err
	}, "-bp", "-qQ")
	return files, err
}

// subfolder returns where sendmail keeps a kind of file: in a folder of that name if there is one.
func subfolder(queue, kind string) string {
	if info, err := os.Stat(filepath.Join(queue, kind)); err == nil && info.IsDir() {
		return filepath.Join(queue, kind)
	}
	return queue
}

func (s sendmail) list(ctx context.Context) ([]Held, error) {
	files, err := s.files(ctx)
	if err != nil {
		return nil, err
	}
	var held []Held
	for _, q := range files {
		m, err := q.read()
		if errors.Is(err, fs.ErrNotExist) { // released meanwhile
			continue
		}
		if err != nil {
			return nil, err
		}
		held = append(held, m)
	}
	return held, nil
}

func (q quarantined) read() (Held, error) {
	control, err := os.OpenFile(q.control, os.O_RDONLY|syscall.O_NOFOLLOW, 0)
	if err != nil {
		return Held{}, err
	}
	defer func() { _ = control.Close() }()
	m, err := parseControlFile(control)
	m.QueueID = q.id
	if body, err := os.Lstat(q.body); err == nil {
		m.Size += body.Size()
	}
	return m, err
}

// parseControlFile reads the format in appendix B of sendmail's operation guide. The size
// is that of the header.
func parseControlFile(r io.Reader) (m Held, err error) {
	err = eachLine(r, func(line string) error {
		if line == "" {
			return nil
		}
		switch value := line[1:]; line[0] {
		case 'T':
			seconds, _ := strconv.ParseInt(value, 10, 64) // a bad time is no reason to hide the message
			m.Arrived = time.Unix(seconds, 0)
		case 'q':
			m.Reason = safetext.Line(value)
		case 'S':
			if value != "MAILER-DAEMON" {
				m.Sender = spell(value)
			}
		case 'R':
			_, recipient, _ := strings.Cut(value, ":") // after its flags
			m.Recipients = append(m.Recipients, spell(recipient))
		case 'H', ' ', '\t':
			m.Size += int64(len(line))
		}
		return nil
	})
	return m, err
}

func (s sendmail) release(ctx context.Context, id string) error {
	return s.run(ctx, "-qQ", "-qI"+id, "-Q")
}

func (s sendmail) deliver(_ context.Context, id string) error { return s.start("-qI" + id) }

func (s sendmail) remove(ctx context.Context, id string) error {
	files, err := s.files(ctx)
	if err != nil {
		return err
	}
	for _, q := range files {
		if q.id == id {
			return q.remove()
		}
	}
	return ErrNotHeld
}

func (q quarantined) remove() error {
	control, err := os.OpenFile(q.control, os.O_RDWR|syscall.O_NOFOLLOW, 0)
	if err != nil {
		return err
	}
	defer func() { _ = control.Close() }()
	// sendmail takes one of these two locks, by how it was built.
	err = errors.Join(
		syscall.Flock(int(control.Fd()), syscall.LOCK_EX|syscall.LOCK_NB),
		syscall.FcntlFlock(control.Fd(), syscall.F_SETLK, &syscall.Flock_t{Type: syscall.F_WRLCK}),
	)
	if err != nil {
		return fmt.Errorf("sendmail is working on %s; try again: %w", q.id, err)
	}
	if err := os.Remove(q.control); err != nil {
		return err
	}
	q.logRemoval()
	if err := os.Remove(q.body); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// logRemoval ends the message's story in the mail log, where the history reads it.
func (q quarantined) logRemoval() {
	log, err := syslog.New(syslog.LOG_MAIL|syslog.LOG_INFO, "postern-queue")
	if err != nil {
		return // the helper's own log has it too
	}
	_ = errors.Join(log.Info(q.id+": discarded"), log.Close())
}
