package replay

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"sync/atomic"
	"time"

	"github.com/postern/postern/check"
	"github.com/postern/postern/internal/checks/configured"
	"github.com/postern/postern/internal/inspect/explain"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/policy/door"
)

// mailboxReplay replays saved mail, all of which was once accepted. It asks
// today's DNS and scanners, but no check that has side effects.
type mailboxReplay struct {
	*Run
	*assumer
	delegated map[string]check.Result
	// arrived is the policy's clock, so that a signature has not expired since.
	arrived atomic.Pointer[time.Time]
}

func (r *Run) mailboxes() *mailboxReplay {
	if r.mailbox != nil {
		return r.mailbox
	}
	m := &mailboxReplay{Run: r, delegated: map[string]check.Result{}}
	for name, c := range r.setup.Services.Checks {
		if c.Role == configured.Delegated {
			m.delegated[name] = check.Result{}
		}
	}
	world := explain.World{Checks: m.delegated, Now: func() time.Time { return *m.arrived.Load() }}
	m.assumer, r.mailbox = newAssumer(r.setup, world, m.missing), m
	r.report.hasMailbox = true
	return m
}

func (m *mailboxReplay) missing(fact door.Reading) string {
	if _, delegated := m.delegated[fact.Check]; delegated {
		return answerOf(fact.Check)
	}
	if fact.Name == "client.connections" {
		return connectionsThen
	}
	return ""
}

// Maildir replays the messages in a folder's cur and new.
func (r *Run) Maildir(ctx context.Context, dir string) error {
	isMaildir := false
	for _, part := range []string{"cur", "new"} {
		entries, err := os.ReadDir(filepath.Join(dir, part))
		if errors.Is(err, fs.ErrNotExist) {
			continue
		} else if err != nil {
			return err
		}
		isMaildir = true
		for _, entry := range entries {
			if !entry.IsDir() && entry.Name()[0] != '.' {
				r.mailboxes().replayFile(ctx, filepath.Join(dir, part, entry.Name()))
			}
		}
	}
	if !isMaildir {
		return fmt.Errorf("%s is a folder, but not a Maildir: it has neither cur nor new", dir)
	}
	return nil
}

func (m *mailboxReplay) replayFile(ctx context.Context, path string) {
	defer m.countMessage()
	file, err := os.Open(path)
	if err != nil {
		m.report.skip("message", "that cannot be read", err.Error())
		return
	}
	defer func() { _ = file.Close() }()
	m.replay(ctx, path, "", file)
}

func (r *Run) mbox(ctx context.Context, name string, in *bufio.Reader) error {
	return splitMbox(in, func(line int, sender string, text io.Reader) {
		r.mailboxes().replay(ctx, fmt.Sprintf("%s:%d", name, line), sender, text)
		r.countMessage()
	})
}

func (m *mailboxReplay) replay(ctx context.Context, place, mboxSender string, text io.Reader) {
	saved, err := message.Read(text)
	if err != nil {
		m.report.skip("message", "that cannot be read", place+": "+err.Error())
		return
	}
	defer func() { _ = saved.Close() }()
	arrival, err := readArrival(saved, m.setup.Config.Hostname, mboxSender)
	if len(m.options.Recipients) > 0 {
		arrival.recipients = m.options.Recipients
	}
	if err == nil && len(arrival.recipients) == 0 {
		err = errors.New("no header says whom it was for; give --recipient")
	}
	if err != nil {
		m.report.skip("message", "whose envelope is not known", place+": "+err.Error())
		return
	}
	var accepted []*door.Decision
	for _, recipient := range arrival.recipients {
		accepted = append(accepted, &door.Decision{
			Time: arrival.at, QueueID: place, Client: arrival.Peer.IP,
			Sender: arrival.Sender.String(), Recipient: recipient.String(), Action: string(door.Accept),
		})
	}
	m.arrived.Store(&arrival.at)
	m.play(ctx, arrival.Case, accepted, func(then *past, now *explain.Recipient) {
		if now.Fault {
			m.report.skip("recipient", "deferred by a fault in this run", place+": "+now.Reason)
		} else {
			m.report.add(then, now, now.Action != door.Accept)
		}
	})
}
