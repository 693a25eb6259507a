package acl

import (
	"context"
	"sync"
	"time"

	"github.com/postern/postern/internal/state"
)

// The time that each stage may take. Postfix waits 30 s for a milter's answer
// to a command, 300 s for its answer to a message, and 100 s for policyd.
const (
	rcptTime          = 20 * time.Second
	milterMessageTime = 240 * time.Second
	policyMessageTime = 50 * time.Second
	dnsTime           = 15 * time.Second
)

// deadline bounds one stage, from when something first asks for a context. Most
// stages wait for nothing, and then it sets no timer.
type deadline struct {
	parent  context.Context
	limit   time.Duration
	ends    time.Time
	stage   *lazyContext
	given   []*lazyContext
	stopped bool
}

func (d *deadline) start(ctx context.Context, limit time.Duration) {
	*d = deadline{parent: ctx, limit: limit}
}

func (d *deadline) stop() {
	d.stopped = true
	for _, ctx := range d.given {
		ctx.stop()
	}
}

func (d *deadline) context() context.Context {
	if d.stage == nil {
		d.stage = d.within(d.limit)
	}
	return d.stage
}

// dnsContext is for one of SPF, DKIM, DMARC and ARC, within the stage's time.
func (d *deadline) dnsContext() context.Context { return d.within(dnsTime) }

// storeContext is for one call of the state, which has a time limit of its own.
// The stage's matters only when it is the nearer.
func (d *deadline) storeContext() context.Context {
	if d.left(time.Now()) > state.Timeout && !d.stopped {
		return d.parent
	}
	return d.context()
}

func (d *deadline) left(now time.Time) time.Duration {
	if d.ends.IsZero() {
		d.ends = now.Add(d.limit)
	}
	return d.ends.Sub(now)
}

func (d *deadline) within(limit time.Duration) *lazyContext {
	now := time.Now()
	ctx := &lazyContext{parent: d.parent, ends: now.Add(min(limit, d.left(now))), stopped: d.stopped}
	d.given = append(d.given, ctx)
	return ctx
}

// lazyContext is context.WithDeadline, put off until the first use. A lookup
// that the cache answers never uses its context.
type lazyContext struct {
	parent context.Context
	ends   time.Time

	mu      sync.Mutex
	timed   context.Context
	cancel  context.CancelFunc
	stopped bool
}

func (c *lazyContext) started() context.Context {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.timed == nil {
		if c.timed, c.cancel = context.WithDeadline(c.parent, c.ends); c.stopped {
			c.cancel()
		}
	}
	return c.timed
}

func (c *lazyContext) Deadline() (time.Time, bool) { return c.started().Deadline() }
func (c *lazyContext) Done() <-chan struct{}       { return c.started().Done() }
func (c *lazyContext) Err() error                  { return c.started().Err() }
func (c *lazyContext) Value(key any) any           { return c.started().Value(key) }

// stop also holds for one who has kept the context, and comes to use it later.
func (c *lazyContext) stop() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.stopped = true; c.timed != nil {
		c.cancel()
	}
}
