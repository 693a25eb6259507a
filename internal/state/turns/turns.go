// Package turns remembers, from one attempt to the next, which recipients of a
// sender's mail could not share a reply, so that each group gets a turn.
//
// What is remembered never decides a verdict, so no call here fails: while the
// store cannot be used, this process's memory stands in for it.
package turns

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/postern/postern/internal/state"
)

const (
	space = "turns"
	// keep outlasts the longest pause that senders make between two attempts.
	keep = 24 * time.Hour
	// rest spares each RCPT the wait for a store that has just failed.
	rest     = 10 * time.Second
	maxLocal = 100_000
)

// Turn is what is known of one recipient of one sender.
type Turn struct {
	// Group is equal for recipients who got the same verdict, and "" if unknown.
	Group string
	// Yields says that the recipient is to let the others go first, once.
	Yields bool
}

// Memory is safe for concurrent use.
type Memory struct {
	store state.Values

	mu       sync.Mutex
	local    map[string]entry
	failedAt time.Time
}

type entry struct {
	value   string
	expires time.Time
}

// New returns a Memory on a store, or with nil, one that is this process's alone.
func New(store state.Values) *Memory { return &Memory{store: store, local: map[string]entry{}} }

// Waiting reports whether anything is remembered of a sender, and how many of
// its recipients have yet to yield.
func (m *Memory) Waiting(ctx context.Context, now time.Time, sender string) (waiting int, known bool) {
	value, known := m.get(ctx, now, Digest(sender))
	waiting, _ = strconv.Atoi(value) // 0 if there is none
	return waiting, known
}

// SetWaiting makes a sender known.
func (m *Memory) SetWaiting(ctx context.Context, now time.Time, sender string, waiting int) {
	m.put(ctx, now, Digest(sender), strconv.Itoa(waiting))
}

const yieldMark = " yields"

// Recall gives the zero Turn for a recipient of whom nothing is known.
func (m *Memory) Recall(ctx context.Context, now time.Time, sender, recipient string) Turn {
	value, _ := m.get(ctx, now, Digest(sender, recipient))
	group, yields := strings.CutSuffix(value, yieldMark)
	return Turn{group, yields}
}

// Remember replaces what is known of a recipient. The zero Turn forgets it.
func (m *Memory) Remember(ctx context.Context, now time.Time, sender, recipient string, turn Turn) {
	switch key := Digest(sender, recipient); {
	case turn.Yields:
		m.put(ctx, now, key, turn.Group+yieldMark)
	case turn.Group != "":
		m.put(ctx, now, key, turn.Group)
	default:
		m.dropLocal(key)
		m.tryStore(now, func() error { return m.store.Delete(ctx, now, space, key) })
	}
}

// Count adds one to the number under these names, and returns the sum.
func (m *Memory) Count(ctx context.Context, now time.Time, names ...string) (sum int64) {
	key := "n" + Digest(names...)
	stored := m.tryStore(now, func() (err error) {
		sum, err = m.store.Add(ctx, now, space, key, 1, keep)
		return err
	})
	if !stored {
		value, _ := m.getLocal(now, key)
		sum, _ = strconv.ParseInt(value, 10, 64) // 0 if there is none
		sum++
		m.putLocal(now, key, strconv.FormatInt(sum, 10))
	}
	return sum
}

// Digest is a short name for some texts, whose length a client cannot choose.
func Digest(texts ...string) string {
	sum := sha256.Sum256([]byte(strings.Join(texts, "\x00")))
	return hex.EncodeToString(sum[:16])
}

func (m *Memory) get(ctx context.Context, now time.Time, key string) (value string, found bool) {
	if value, found = m.getLocal(now, key); found {
		return value, true
	}
	m.tryStore(now, func() error {
		stored, ok, err := m.store.Get(ctx, now, space, key)
		value, found = string(stored), ok
		return err
	})
	return value, found
}

func (m *Memory) put(ctx context.Context, now time.Time, key, value string) {
	stored := m.tryStore(now, func() error { return m.store.Put(ctx, now, space, key, []byte(value), keep) })
	if stored {
		m.dropLocal(key)
	} else {
		m.putLocal(now, key, value)
	}
}

// tryStore reports whether call was made and has worked.
func (m *Memory) tryStore(now time.Time, call func() error) bool {
	m.mu.Lock()
	resting := now.Sub(m.failedAt).Abs() < rest
	m.mu.Unlock()
	if m.store == nil || resting {
		return false
	}
	if call() == nil {
		return true
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.failedAt = now
	return false
}

func (m *Memory) getLocal(now time.Time, key string) (string, bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if e := m.local[key]; now.Before(e.expires) {
		return e.value, true
	}
	return "", false
}

func (m *Memory) putLocal(now time.Time, key, value string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for other := range m.local {
		if len(m.local) < maxLocal {
			break
		}
		delete(m.local, other) // any will do: it costs that recipient one more attempt
	}
	m.local[key] = entry{value, now.Add(keep)}
}

func (m *Memory) dropLocal(key string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.local, key)
}
