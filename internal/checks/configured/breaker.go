package configured

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/postern/postern/internal/task"
)

const (
	failuresToTrip = 5
	pause          = 10 * time.Second
)

// ErrFailingFast is the error of a check that was not asked, because its last
// few runs all failed, and a test mail did too.
var ErrFailingFast = errors.New("not asked after repeated failures")

// breaker keeps a dead service from tying up the MTA's processes for a timeout
// each. Failures in a row prove nothing, since one client can send mail that
// fails on purpose, so it opens only if a test fails as well. Once open, it
// admits one run each pause until a run or a test succeeds.
type breaker struct {
	mu       sync.Mutex
	failures int // in a row
	open     bool
	testing  chan struct{} // closed when the test ends; nil if none runs
	last     error
	retryAt  time.Time
}

// admit returns nil if a run may start.
func (b *breaker) admit(ctx context.Context, clock func() time.Time) error {
	if err := b.awaitTest(ctx); err != nil {
		return err
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if !b.open {
		return nil
	}
	// A wait of more than one pause means that the clock was set back.
	now := clock()
	if wait := b.retryAt.Sub(now); wait > 0 && wait <= pause {
		return fmt.Errorf("%w; the last: %s", ErrFailingFast, b.last.Error())
	}
	b.retryAt = now.Add(pause)
	return nil
}

// awaitTest waits for a test that may open the breaker.
func (b *breaker) awaitTest(ctx context.Context) error {
	b.mu.Lock()
	testing, open := b.testing, b.open
	b.mu.Unlock()
	if testing == nil || open {
		return nil
	}
	select {
	case <-testing:
		return nil
	case <-ctx.Done():
		return fmt.Errorf("no answer in time: %w", ctx.Err())
	}
}

// Failing returns the error of the check's latest run, or nil if that went well.
func (c *Check) Failing() error {
	b := &c.breaker
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.failures == 0 {
		return nil
	}
	return b.last
}

func (b *breaker) succeeded() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.failures, b.open = 0, false
}

// failed counts a failure. If there are enough, it calls works in the
// background to learn whether the service is to blame.
func (b *breaker) failed(now time.Time, err error, works func() bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.failures++
	b.last, b.retryAt = err, now.Add(pause)
	if b.failures >= failuresToTrip && b.testing == nil {
		b.testing = make(chan struct{})
		task.Go("testing a check", func() {
			passed := false
			defer func() { b.tested(passed) }()
			passed = works()
		})
	}
}

func (b *breaker) tested(works bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if works {
		b.failures = 0
	}
	b.open = b.failures >= failuresToTrip
	close(b.testing)
	b.testing = nil
}
