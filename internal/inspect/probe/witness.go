package probe

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/observe/logline"
	"github.com/postern/postern/internal/policy/door"
)

// A witness starts to watch a daemon, just before a RCPT is sent.
type witness func(ctx context.Context, daemon string, recipient address.Address) testimony

// testimony is what one daemon did about one RCPT.
type testimony interface {
	// close is called as soon as the reply has come.
	close(ctx context.Context)
	count(ctx context.Context) (tally, error)
}

// tally counts a daemon's verdicts at RCPT.
type tally struct{ verdicts, refusals int }

func (t *tally) add(action string, n int) {
	t.verdicts += n
	if door.Action(action) == door.Reject || door.Action(action) == door.Defer {
		t.refusals += n
	}
}

func newWitness(s *setup.Setup, o Options) (witness, error) {
	if len(o.Logs) == 0 {
		return func(ctx context.Context, daemon string, _ address.Address) testimony {
			t := &metricsTestimony{places: s.Metrics, daemon: daemon}
			t.before, t.err = t.read(ctx)
			return t
		}, nil
	}
	if _, err := sizes(o.Logs); err != nil {
		return nil, fmt.Errorf("--log: %w", err)
	}
	return func(_ context.Context, daemon string, recipient address.Address) testimony {
		t := &logTestimony{daemon: daemon, helo: o.Helo, recipient: recipient.String()}
		t.starts, t.err = sizes(o.Logs)
		return t
	}, nil
}

// logTestimony finds the probe's own lines, however busy the server is.
type logTestimony struct {
	daemon, helo, recipient string
	starts                  map[string]int64 // where each file ended before the RCPT
	deadline                time.Time
	err                     error
}

// A line may reach its file a little after the reply, as by way of syslog.
const (
	logDelay = 3 * time.Second
	logPoll  = 50 * time.Millisecond
)

func sizes(paths []string) (map[string]int64, error) {
	ends := map[string]int64{}
	for _, path := range paths {
		info, err := os.Stat(path)
		if err != nil {
			return nil, err
		}
		if !info.Mode().IsRegular() {
			return nil, fmt.Errorf("%s is not a file that a daemon's log is added to", path)
		}
		ends[path] = info.Size()
	}
	return ends, nil
}

func (t *logTestimony) close(context.Context) { t.deadline = time.Now().Add(logDelay) }

func (t *logTestimony) count(ctx context.Context) (tally, error) {
	for {
		var found tally
		last, err := time.Now().After(t.deadline), t.err
		for path, start := range t.starts {
			err = errors.Join(err, t.search(path, start, &found))
		}
		if err != nil || found.verdicts > 0 || last {
			return found, err
		}
		select {
		case <-ctx.Done():
			return found, ctx.Err()
		case <-time.After(logPoll):
		}
	}
}

func (t *logTestimony) search(path string, start int64, found *tally) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }()
	if _, err := file.Seek(start, io.SeekStart); err != nil {
		return err
	}
	lines := logline.NewReader(file)
	for d := range lines.All() {
		if d.Door == t.daemon && d.Recipient == t.recipient && (address.Domain(d.Helo) == address.Domain(t.helo) || d.Helo == "") {
			found.add(d.Action, 1)
		}
	}
	return lines.Err()
}
