package submit

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"github.com/emersion/go-smtp"

	"github.com/postern/postern/internal/task"
)

const (
	// settle holds a notice back until the message that it is about has had its 250.
	settle = time.Second

	firstPause, longestPause = 2 * time.Second, 5 * time.Minute
	// A 5xx takes the operator to cure it, and is logged each time.
	firstRefusedPause, longestRefusedPause = time.Minute, time.Hour
)

// Run sends what waits in the current spool until ctx ends. When a reload
// brings a new Spool, everything is tried again at once.
func Run(ctx context.Context, current func() *Spool, log *slog.Logger) {
	tick := time.NewTicker(time.Second / 2)
	defer tick.Stop()
	var r runner
	for {
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
			if s := current(); s != r.spool {
				r = runner{spool: s, log: log}
			}
			r.pass(ctx, time.Now())
		}
	}
}

// runner keeps the times of the next tries.
type runner struct {
	spool    *Spool
	log      *slog.Logger
	whole    backOff
	messages map[string]backOff
	swept    time.Time
}

type backOff struct {
	pause time.Duration
	until time.Time
}

func (b backOff) next(now time.Time, first, longest time.Duration) backOff {
	pause := min(max(2*b.pause, first), longest)
	return backOff{pause, now.Add(pause)}
}

func (r *runner) pass(ctx context.Context, now time.Time) {
	if now.Before(r.whole.until) {
		return
	}
	if now.Sub(r.swept) > time.Hour {
		r.spool.sweep(now)
		r.swept = now
	}
	if err := r.sendDue(ctx, now); err == nil {
		r.whole = backOff{}
	} else if ctx.Err() == nil {
		r.whole = r.whole.next(now, firstPause, longestPause)
		r.log.Warn("cannot submit; notices and reports wait in the spool", "error", err, "retry_in", r.whole.pause.String())
	}
}

func (r *runner) sendDue(ctx context.Context, now time.Time) error {
	files, err := r.spool.list(waiting)
	if err != nil {
		return err
	}
	known := r.messages
	r.messages = map[string]backOff{}
	for _, file := range files {
		r.messages[file.Name()] = known[file.Name()]
	}
	for _, file := range files {
		if now.Sub(file.ModTime()).Abs() < settle || now.Before(known[file.Name()].until) {
			continue
		}
		var m Message
		// One message must not hold up those behind it.
		err := task.Try("sending from the spool", func() (err error) {
			m, err = r.spool.send(ctx, file.Name())
			return err
		})
		if errors.Is(err, errNoServer) {
			return err
		}
		r.note(now, file.Name(), m, err)
	}
	return nil
}

// note logs how a try ended, and sets the time of the next.
func (r *runner) note(now time.Time, name string, m Message, err error) {
	if errors.Is(err, errNotOurs) {
		return
	}
	log := r.log.With("sender", m.Sender.String(), "recipient", m.Recipient.String())
	if err == nil {
		log.Info("submitted")
		return
	}
	log = log.With("error", err, "file", r.spool.path(waiting, name))
	if reply, ok := errors.AsType[*smtp.SMTPError](err); ok && reply.Code >= 500 {
		r.messages[name] = r.messages[name].next(now, firstRefusedPause, longestRefusedPause)
		log.Error("submit.server refuses our own mail, which stays in the spool", "retry_in", r.messages[name].pause.String())
		return
	}
	r.messages[name] = r.messages[name].next(now, firstPause, longestPause)
	log.Warn("not submitted yet", "retry_in", r.messages[name].pause.String())
}
