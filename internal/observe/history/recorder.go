package history

import (
	"context"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/postern/postern/internal/observe/mtalog"
	"github.com/postern/postern/internal/outbound/backlog"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/task"
)

const (
	// The entries of half a second are written together, so most messages are written once.
	gather, mostEntries = 500 * time.Millisecond, 4000
	writeTime           = 20 * time.Second
	tidyEvery           = 10 * time.Second
	// stepPause lets other writers in between the steps of a long job.
	stepPause = 50 * time.Millisecond
)

// Recorder takes verdicts and never blocks. One lasts as long as its process.
type Recorder struct {
	store atomic.Pointer[Store]
	queue *backlog.Queue[*Entry]
	made  time.Time // before the first verdict
}

// NewRecorder returns a Recorder that has no Store yet.
func NewRecorder() *Recorder {
	r := &Recorder{made: time.Now()}
	r.queue = backlog.New("history", r.write).Paced(gather, mostEntries)
	return r
}

// write gives up on a batch that would block all those behind it.
func (r *Recorder) write(ctx context.Context, entries []*Entry) (int, error) {
	writing, cancel := context.WithTimeout(ctx, writeTime)
	defer cancel()
	began, before := time.Now(), r.Count()
	err := r.store.Load().Write(writing, entries)
	after := r.Count()
	dropped := int(after.Dropped - before.Dropped)
	switch {
	case refusesData(err):
		err = fmt.Errorf("%w: %w", backlog.ErrHopeless, err)
	case err == nil && dropped > 0 && dropped+after.Waiting-before.Waiting > len(entries):
		// Entries come faster than they can be written at all, so the mail gets the CPU; see make bench RUN=history.
		task.Sleep(ctx, min(3*time.Since(began), time.Second))
	}
	return 0, err
}

// Use puts a Store in force, and returns what acl tells of each verdict.
func (r *Recorder) Use(s *Store) func(door.Decision, door.Evidence) {
	r.store.Store(s)
	return func(d door.Decision, e door.Evidence) { r.add(s.Verdict(&d, &e)) }
}

func (r *Recorder) add(e *Entry) { r.queue.Add(e, e.size()) }

// Count says how many entries were written, wait and were dropped.
func (r *Recorder) Count() backlog.Count { return r.queue.Count() }

// Run writes and tidies until ctx ends, and then writes for a few seconds at most.
func (r *Recorder) Run(ctx context.Context, log *slog.Logger) {
	const tidying = "tidying the history"
	// It is not waited for, since a hung disk cannot be cancelled.
	task.Go(tidying, func() { task.Restart(ctx, tidying, func(ctx context.Context) { r.tidy(ctx, log) }) })
	r.queue.Run(ctx, log)
}

func (r *Recorder) tidy(ctx context.Context, log *slog.Logger) {
	failing := false
	for pause := time.Duration(0); task.Sleep(ctx, pause); {
		step, cancel := context.WithTimeout(ctx, writeTime)
		more, err := r.store.Load().Tidy(step, time.Now())
		cancel()
		if err != nil && !failing && ctx.Err() == nil {
			log.Warn("the history cannot be written", "error", err)
		}
		failing, pause = err != nil, tidyEvery
		if more {
			pause = stepPause
		}
	}
}

// Follow records the MTA's log until ctx ends, and hands each event to also. The log is
// safe on disk, so it waits for a slow store where a verdict would be dropped.
func (r *Recorder) Follow(ctx context.Context, also func(mtalog.Event), log *slog.Logger) {
	s := r.store.Load()
	position, err := s.position(ctx, mtalog.Since(r.made))
	for err != nil {
		if !task.Sleep(ctx, time.Second) {
			return
		}
		position, err = s.position(ctx, mtalog.Since(r.made))
	}
	mtalog.Follow(ctx, s.mtaLog, position, func(e mtalog.Event) {
		defer task.Recover("recording a delivery", nil) // a restart would meet the same line again
		for r.Count().Waiting > 2*mostEntries {
			if !task.Sleep(ctx, stepPause) {
				return
			}
		}
		r.add(s.Logged(e))
		also(e)
	}, log)
}
