// Package engine makes a state.Store of a Backend, which only has to read
// entries and to apply a change atomically. Peeks, listings and the read-only
// mode are written here once, for all backends.
package engine

import (
	"context"
	"time"

	"github.com/postern/postern/internal/state"
	"github.com/postern/postern/internal/state/record"
)

// Backend keeps entries. It may return ones that have expired.
type Backend interface {
	Get(ctx context.Context, key string) (record.Entry, error)
	// Scan visits each key that begins with prefix, which ends in a colon, at
	// least once and in any order.
	Scan(ctx context.Context, prefix string, visit func(key string, e record.Entry) error) error
	// Apply makes a change. After an error the backend may still be writing to
	// its fields, so the caller must not read them.
	Apply(ctx context.Context, now int64, change record.Change) error
	Close() error
}

type store struct {
	Backend
}

// New returns the store that b keeps.
func New(b Backend) state.Store { return store{b} }

// ReadOnly returns a store that works out each change against b and drops it.
func ReadOnly(b Backend) state.Store { return store{dryRun{b}} }

// Empty returns a read-only store with nothing in it.
func Empty() state.Store { return store{nothing{}} }

type nothing struct{}

func (nothing) Get(context.Context, string) (record.Entry, error)                    { return record.Entry{}, nil }
func (nothing) Scan(context.Context, string, func(string, record.Entry) error) error { return nil }
func (nothing) Close() error                                                         { return nil }

func (n nothing) Apply(ctx context.Context, now int64, change record.Change) error {
	return dryRun{n}.Apply(ctx, now, change)
}

type dryRun struct {
	Backend
}

func (d dryRun) Apply(ctx context.Context, now int64, change record.Change) error {
	ctx, cancel := context.WithTimeout(ctx, state.Timeout) // one deadline for all its reads
	defer cancel()
	return change.Apply(dryTx(func(key string) (record.Entry, error) { return d.Get(ctx, key) }), now)
}

type dryTx func(key string) (record.Entry, error)

func (get dryTx) Get(key string) (record.Entry, error) { return get(key) }
func (dryTx) Put(string, record.Entry) error           { return nil }

// update is optimistic: it tries again if the entry has changed since it was read.
// In each round some caller wins, and most rounds have nothing to write.
func (s store) update(ctx context.Context, now time.Time, key string, change func(old string) (record.Entry, error)) error {
	ctx, cancel := context.WithTimeout(ctx, state.Timeout)
	defer cancel()
	for {
		e, err := s.Backend.Get(ctx, key)
		if err != nil {
			return err
		}
		old := e.At(now.UnixMilli())
		next, err := change(old)
		if err != nil || next.Value == old {
			return err
		}
		put := &record.Put{Key: key, Entry: next, IfValue: &old}
		err = s.Apply(ctx, now.UnixMilli(), put)
		if err != nil || put.Stored {
			return err
		}
	}
}

func expiry(now time.Time, ttl time.Duration) int64 { return now.UnixMilli() + ttl.Milliseconds() }
