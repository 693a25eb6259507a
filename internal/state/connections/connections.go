// Package connections counts each client's open connections, across daemons
// and hosts. A daemon counts its own in memory, so opening and closing never
// wait and never fail. In the background it publishes each count as a lease,
// which it keeps renewing. A lease states a whole count and not a step up or
// down, so a lost write is mended by the next, and the counts of a daemon that
// is killed lapse within 30 seconds.
package connections

import (
	"context"
	"crypto/rand"
	"log/slog"
	"net/netip"
	"sync"
	"time"

	"github.com/postern/postern/internal/state"
	"github.com/postern/postern/internal/task"
)

const (
	leaseLife  = 30 * time.Second
	renewEvery = leaseLife / 3
	// pause lets short connections come and go without a write each.
	pause        = 10 * time.Millisecond
	pauseOnFault = time.Second
)

// Tracker is one process's count. It is safe for concurrent use.
type Tracker struct {
	store  state.Leases
	holder string
	wake   chan struct{}

	mu        sync.Mutex
	sharing   bool
	open      map[string]int
	changed   map[string]bool // since it was last published
	published map[string]bool // the store may hold a lease of ours
}

// New returns a tracker that does not touch the store until Share or Count is
// called.
func New(store state.Leases) *Tracker {
	return &Tracker{
		store: store, holder: rand.Text()[:12], wake: make(chan struct{}, 1),
		open: map[string]int{}, changed: map[string]bool{}, published: map[string]bool{},
	}
}

// key counts an IPv6 client as its /64, in which it can pick any address.
func key(client netip.Addr) string {
	client = client.Unmap()
	if client.Is6() {
		return netip.PrefixFrom(client, 64).Masked().String()
	}
	return client.String()
}

// Open counts a connection until closed is called, once or more. An unknown
// client is not counted.
func (t *Tracker) Open(client netip.Addr) (closed func()) {
	if !client.IsValid() {
		return func() {}
	}
	k := key(client)
	t.add(k, 1)
	return sync.OnceFunc(func() { t.add(k, -1) })
}

func (t *Tracker) add(client string, delta int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.open[client] += delta
	if t.open[client] == 0 {
		delete(t.open, client)
	}
	t.mark(client)
}

// wanted is the count that the store should hold for us.
func (t *Tracker) wanted(client string) int {
	if !t.sharing {
		return 0
	}
	return t.open[client]
}

func (t *Tracker) mark(client string) {
	if t.wanted(client) == 0 && !t.published[client] {
		delete(t.changed, client)
		return
	}
	t.changed[client] = true
	select {
	case t.wake <- struct{}{}:
	default:
	}
}

// Count returns the client's open connections: ours, and those that others
// have published.
func (t *Tracker) Count(ctx context.Context, now time.Time, client netip.Addr) (int, error) {
	if !client.IsValid() {
		return 0, nil
	}
	k := key(client)
	counts, err := t.store.Leased(ctx, now, k)
	if err != nil {
		return 0, err
	}
	t.mu.Lock()
	total := t.open[k]
	t.mu.Unlock()
	for holder, n := range counts {
		if holder != t.holder {
			total += n
		}
	}
	return total, nil
}

// Share says whether to publish, which is of use only while the policy reads
// client.connections. Connections that are already open are included.
func (t *Tracker) Share(on bool) {
	t.mu.Lock()
	t.sharing = on
	t.mu.Unlock()
	t.markAll()
}

func (t *Tracker) markAll() {
	t.mu.Lock()
	defer t.mu.Unlock()
	for client := range t.open {
		t.mark(client)
	}
}

// Run publishes until ctx ends, and then withdraws our counts.
func (t *Tracker) Run(ctx context.Context, clock func() time.Time, log *slog.Logger) {
	renew := time.NewTicker(renewEvery)
	defer renew.Stop()
	// Writes outlast ctx, so that none can land after the withdrawal.
	writeCtx := context.WithoutCancel(ctx)
	failing := false
	for ctx.Err() == nil {
		select {
		case <-t.wake:
		case <-renew.C:
			t.markAll()
		case <-ctx.Done():
			continue
		}
		rest := pause
		err := t.publish(writeCtx, clock())
		if err != nil {
			rest = pauseOnFault
			if !failing {
				log.Warn("cannot share connection counts", "error", err)
			}
		}
		failing = err != nil
		task.Sleep(ctx, rest)
	}
	t.Share(false)
	_ = t.publish(writeCtx, clock()) // what is left lapses
}

func (t *Tracker) publish(ctx context.Context, now time.Time) error {
	t.mu.Lock()
	counts := make(map[string]int, len(t.changed))
	for client := range t.changed {
		counts[client], t.published[client] = t.wanted(client), true
	}
	clear(t.changed)
	t.mu.Unlock()

	err := task.Try("sharing connection counts", func() error { return t.store.Lease(ctx, now, t.holder, counts, leaseLife) })

	t.mu.Lock()
	defer t.mu.Unlock()
	for client, n := range counts {
		// A failed withdrawal is left to lapse, so that an outage does not fill
		// memory with clients who have gone.
		if n == 0 {
			delete(t.published, client)
		} else if err != nil {
			t.mark(client)
		}
	}
	return err
}
