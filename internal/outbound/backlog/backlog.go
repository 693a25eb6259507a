// Package backlog stands between the mail and work that must never delay it,
// such as writing events. Adding to a Queue does not wait. One goroutine hands
// the items on in batches, in order, and tries again while that fails. The queue
// is bounded: what finds it full is dropped, counted and owned up to in the log.
package backlog

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/postern/postern/internal/task"
)

const (
	maxBytes = 16 << 20
	maxBatch = 500
	// gather is the rest after a small batch, in which the next one grows.
	gather                   = 20 * time.Millisecond
	firstPause, longestPause = 250 * time.Millisecond, 15 * time.Second
	// flushTime is how long a shutdown waits for what is left.
	flushTime = 5 * time.Second
	// dropsEvery spaces the log lines about drops.
	dropsEvery = 10 * time.Second
)

// ErrHopeless is wrapped by an error that no retry can cure. The rest of the
// batch is dropped.
var ErrHopeless = errors.New("given up")

// Handler takes a batch. With an error, it says how many items from the front
// are done with.
type Handler[T any] func(ctx context.Context, batch []T) (done int, err error)

// Count is what has become of a queue's items so far.
type Count struct {
	Name          string
	Done, Dropped int64
	Waiting       int
}

// Queue is safe for concurrent use.
type Queue[T any] struct {
	name     string
	handle   Handler[T]
	wake     chan struct{}
	gather   time.Duration
	maxBatch int

	mu            sync.Mutex
	items         []T
	sizes         []int
	bytes         int
	done, dropped int64
}

// New returns an empty queue. Its name stands for it in the log.
func New[T any](name string, handle Handler[T]) *Queue[T] {
	return &Queue[T]{name: name, handle: handle, wake: make(chan struct{}, 1), gather: gather, maxBatch: maxBatch}
}

// Paced sets a new queue's rest after a small batch, and its largest batch.
func (q *Queue[T]) Paced(gather time.Duration, maxBatch int) *Queue[T] {
	q.gather, q.maxBatch = gather, maxBatch
	return q
}

// Add queues an item that takes about size bytes, or drops it.
func (q *Queue[T]) Add(item T, size int) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.bytes+size > maxBytes {
		q.dropped++
		return
	}
	q.items, q.sizes, q.bytes = append(q.items, item), append(q.sizes, size), q.bytes+size
	select {
	case q.wake <- struct{}{}:
	default:
	}
}

// Count returns the totals.
func (q *Queue[T]) Count() Count {
	q.mu.Lock()
	defer q.mu.Unlock()
	return Count{Name: q.name, Done: q.done, Dropped: q.dropped, Waiting: len(q.items)}
}

// Run works until ctx ends, and then for a few seconds on what is left.
func (q *Queue[T]) Run(ctx context.Context, log *slog.Logger) {
	log = log.With("sink", q.name)
	working, giveUp := context.WithCancel(context.WithoutCancel(ctx))
	defer giveUp()
	// A write to a hung disk cannot be cancelled, so it gets a goroutine of its own.
	task.Go(q.name, func() {
		defer giveUp()
		q.work(working, ctx, log)
	})
	task.Go(q.name, func() {
		<-ctx.Done()
		task.Sleep(working, flushTime)
		giveUp()
	})

	var logged int64
	logDrops := func(total int64) {
		if total > logged {
			log.Warn("a sink is slow or failing, and entries were dropped", "dropped", total-logged, "total", total)
			logged = total
		}
	}
	tick := time.NewTicker(dropsEvery)
	defer tick.Stop()
	for {
		select {
		case <-tick.C:
			logDrops(q.Count().Dropped)
		case <-working.Done():
			last := q.Count()
			logDrops(last.Dropped + int64(last.Waiting))
			return
		}
	}
}

// work ends once running has ended and the queue is empty, or has failed once more.
func (q *Queue[T]) work(ctx, running context.Context, log *slog.Logger) {
	var pause time.Duration // not 0 while the handler fails
	for ctx.Err() == nil {
		stopping := running.Err() != nil
		batch := q.front()
		if len(batch) == 0 {
			if stopping {
				return
			}
			select {
			case <-q.wake:
			case <-running.Done():
			}
			continue
		}
		err := q.hand(ctx, batch)
		switch {
		case err != nil && pause == 0:
			log.Warn("a sink has failed", "error", err)
		case err == nil && pause != 0:
			log.Info("a sink works again")
		}
		switch {
		case err != nil && stopping:
			return
		case err != nil:
			pause = min(max(2*pause, firstPause), longestPause)
			task.Sleep(running, pause)
		case len(batch) < q.maxBatch:
			task.Sleep(running, q.gather)
			fallthrough
		default:
			pause = 0
		}
	}
}

func (q *Queue[T]) front() []T {
	q.mu.Lock()
	defer q.mu.Unlock()
	n := min(len(q.items), q.maxBatch)
	return q.items[:n:n]
}

// hand gives the handler a batch, and takes off the queue what is over with.
func (q *Queue[T]) hand(ctx context.Context, batch []T) error {
	var done int
	err := task.Try(q.name, func() (err error) {
		done, err = q.handle(ctx, batch)
		return err
	})
	if err == nil {
		done = len(batch)
	}
	over := done
	if errors.Is(err, ErrHopeless) || task.Panicked(err) { // the same batch would panic again
		over = len(batch)
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, size := range q.sizes[:over] {
		q.bytes -= size
	}
	clear(q.items[:over])
	q.items, q.sizes = q.items[over:], q.sizes[over:]
	q.done += int64(done)
	q.dropped += int64(over - done)
	return err
}
