package remote

import (
	"context"
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/postern/postern/internal/lists/source"
	"github.com/postern/postern/internal/task"
)

const (
	// freshFor and keptFor count from when the server was asked.
	freshFor = 3 * time.Second
	keptFor  = time.Hour

	// waitLimit is how long mail waits for one key. After such a wait it is
	// stalledWait, until the server answers in time again.
	waitLimit   = 1200 * time.Millisecond
	stalledWait = 100 * time.Millisecond
	// flightLimit is how long the query goes on, for the sake of the next attempt.
	flightLimit = 4 * time.Second
	maxFlights  = 4096

	// Absent keys have their own room, so that random recipients push out no
	// key that must outlast an outage.
	foundBytes, absentBytes = 32 << 20, 2 << 20
	entryOverhead           = 160
)

var (
	errNoAnswer = errors.New("no answer in time")
	errBusy     = errors.New("too many lookups are waiting")
)

// question is a key, and which of a table's queries it is for.
type question struct{ query, key string }

type answer struct {
	value string // empty if the key is absent
	asked time.Time
}

// flight is a question that the server has been asked, however many wait for it.
type flight struct {
	question
	done chan struct{}
	answer
	err error
}

// cache decides when a server is asked, and for how long.
type cache struct {
	found, absent answers
	silence       error // errNoAnswer, with the names of the servers
	stalled       atomic.Bool

	mu      sync.Mutex
	flights map[question]*flight
	fault   error
}

// answers hides otter's generic type, which would otherwise be compiled again in
// every package that can reach a table.
type answers interface {
	GetIfPresent(question) (answer, bool)
	Set(question, answer) (answer, bool)
	Invalidate(question) (answer, bool)
	CleanUp()
	EstimatedSize() int
}

//go:noinline
func bounded(bytes uint64) answers {
	weigh := func(q question, a answer) uint32 { return uint32(entryOverhead + len(q.key) + len(a.value)) }
	return otter.Must(&otter.Options[question, answer]{MaximumWeight: bytes, Weigher: weigh})
}

func newCache(silence error) *cache {
	return &cache{found: bounded(foundBytes), absent: bounded(absentBytes), silence: silence, flights: map[question]*flight{}}
}

// fresh returns an answer that the server need not be asked for again.
func (c *cache) fresh(q question) (value string, ok bool) {
	a, ok := c.found.GetIfPresent(q)
	if !ok {
		a, ok = c.absent.GetIfPresent(q)
	}
	return a.value, ok && time.Since(a.asked) < freshFor
}

// ask launches a flight, unless one is under way for q already. If it fails or takes
// too long, a key that was found lately is still found.
func (c *cache) ask(ctx context.Context, q question, launch func(*flight)) (string, bool, error) {
	value, err := c.await(ctx, c.start(q, launch))
	if isFault(err) {
		if old, ok := c.found.GetIfPresent(q); ok && time.Since(old.asked) < keptFor {
			return old.value, true, nil
		}
	}
	return value, value != "", err
}

// start returns nil if too many flights are under way. launch must not wait, and
// must see to it that the flight lands.
func (c *cache) start(q question, launch func(*flight)) *flight {
	c.mu.Lock()
	defer c.mu.Unlock()
	if f := c.flights[q]; f != nil || len(c.flights) >= maxFlights {
		return f
	}
	// A key may be cut from a whole request, which the cache must not keep alive.
	q.key = strings.Clone(q.key)
	f := &flight{question: q, done: make(chan struct{}), answer: answer{asked: time.Now()}}
	c.flights[q] = f
	launch(f)
	return f
}

// fly lands f with what fetch gives for its key.
func (c *cache) fly(f *flight, fetch func(ctx context.Context, key string) (string, error)) {
	task.Go(lookupTask, func() {
		ctx, cancel := context.WithDeadline(context.Background(), f.asked.Add(flightLimit))
		defer cancel()
		var value string
		err := task.Try(lookupTask, func() (err error) {
			value, err = fetch(ctx, f.key)
			return err
		})
		c.land(f, value, err)
	})
}

func (c *cache) land(f *flight, value string, err error) {
	q := f.question
	f.value, f.err = value, err
	switch {
	case f.err != nil:
	case f.value == "":
		c.absent.Set(q, f.answer)
		c.found.Invalidate(q)
	default:
		c.found.Set(q, f.answer)
		c.absent.Invalidate(q)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.flights, q)
	if isFault(f.err) {
		c.fault = f.err
	} else if time.Since(f.asked) < waitLimit {
		c.fault = nil
		c.stalled.Store(false)
	}
	close(f.done)
}

func (c *cache) await(ctx context.Context, f *flight) (string, error) {
	if f == nil {
		return "", errBusy
	}
	limit := waitLimit
	if c.stalled.Load() {
		limit = stalledWait
	}
	patience, began := source.PatienceOf(ctx), time.Now()
	defer func() { patience.Spend(time.Since(began)) }()
	timer := time.NewTimer(patience.Allow(limit))
	defer timer.Stop()
	select {
	case <-f.done:
		return f.value, f.err
	case <-ctx.Done():
	case <-timer.C:
	}
	if time.Since(f.asked) >= waitLimit {
		c.stalled.Store(true)
		c.setFault(c.silence)
	}
	return "", c.silence
}

func (c *cache) setFault(err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.fault = err
}

func (c *cache) lastFault() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.fault
}
