package configured

import (
	"errors"
	"fmt"
	"sync"
	"time"
)

const (
	failuresToTrip = 5
	pause          = 10 * time.Second
)

// ErrFailingFast is the error of a check that was not asked, because its last
// few runs all failed.
var ErrFailingFast = errors.New("not asked after repeated failures")

// breaker keeps a dead service from tying up the MTA's processes for a timeout
// each. Once tripped, it admits one run each pause until a run succeeds.
type breaker struct {
	mu       sync.Mutex
	failures int // in a row
	last     error
	retryAt  time.Time
}

func (b *breaker) admit(now time.Time) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.failures < failuresToTrip {
		return nil
	}
	// A wait of more than one pause means that the clock was set back.
	if wait := b.retryAt.Sub(now); wait > 0 && wait <= pause {
		return fmt.Errorf("%w; the last: %s", ErrFailingFast, b.last.Error())
	}
	b.retryAt = now.Add(pause)
	return nil
}

func (b *breaker) succeeded() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.failures = 0
}

func (b *breaker) failed(now time.Time, err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.failures++
	b.last, b.retryAt = err, now.Add(pause)
}
