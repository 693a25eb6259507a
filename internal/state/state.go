// Package state describes what Postern remembers between messages: rate
// counters, greylisting, open connections, and a key-value space for caches
// and reports. It holds only the interface, so that the policy can use it
// without linking a driver; package opener turns a URL into a Store.
//
// The caller passes the time, and it alone decides what has expired. Every
// change is atomic among all the daemons that share a store.
package state

import (
	"context"
	"errors"
	"math"
	"time"
)

// Timeout is how long a store may keep a caller waiting. A listing gets it
// afresh for each page.
const Timeout = 1500 * time.Millisecond

// Forever is the ttl of a value that is to stay until it is replaced.
const Forever time.Duration = math.MaxInt64

// ErrNewerFormat is wrapped by every error from a store that a later release
// has upgraded. Such a store is neither read nor changed.
var ErrNewerFormat = errors.New("written by a newer release of Postern")

// Store is safe for concurrent use. It connects when first used and again
// after any fault. After an error, the change may or may not have been made.
//
// A read-only Store gives the answer that a change would get, and makes none.
type Store interface {
	Counters
	Triplets
	Leases
	Values
	Close() error
}

// Values is a key-value space. Each user picks a space name of its own. Keys
// and values may hold any bytes.
type Values interface {
	Get(ctx context.Context, now time.Time, space, key string) ([]byte, bool, error)
	Put(ctx context.Context, now time.Time, space, key string, value []byte, ttl time.Duration) error
	// PutIfAbsent reports whether it stored value. Of several racing callers,
	// one does.
	PutIfAbsent(ctx context.Context, now time.Time, space, key string, value []byte, ttl time.Duration) (bool, error)
	// Add adds delta to the integer under key, renews its ttl and returns the
	// sum. The value is decimal text; a missing one is 0.
	Add(ctx context.Context, now time.Time, space, key string, delta int64, ttl time.Duration) (int64, error)
	// Update replaces a value by what change makes of it, atomically. A missing
	// value is empty, and an empty one is deleted. change may be called again, if
	// another caller came in between. If the value stays the same, so does its ttl.
	Update(ctx context.Context, now time.Time, space, key string, change Change) error
	Delete(ctx context.Context, now time.Time, space, key string) error
	// Keys and List give a whole space, sorted by key. On Redis they scan the
	// database, so they are not for the path of a message.
	Keys(ctx context.Context, now time.Time, space string) ([]string, error)
	List(ctx context.Context, now time.Time, space string) ([]Item, error)
}

// Change makes a new value, and its ttl, of an old one.
type Change func(old string) (value string, ttl time.Duration, err error)

// Item is a key and its value.
type Item struct {
	Key   string
	Value []byte
}

// Leases holds each daemon's count of open connections by client. A count
// lapses unless its holder renews it, so a killed daemon leaks none. Package
// connections does the bookkeeping.
type Leases interface {
	// Lease sets holder's count for each client in open; 0 withdraws it.
	// Every holder must use the same ttl.
	Lease(ctx context.Context, now time.Time, holder string, open map[string]int, ttl time.Duration) error
	// Leased returns the counts for one client, by holder.
	Leased(ctx context.Context, now time.Time, client string) (map[string]int, error)
}
