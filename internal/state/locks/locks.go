// Package locks keeps the logins, and other values, that are locked out. A limit
// sets a lock when it is exceeded, and an operator can set one by hand. All the
// locks on one value are one entry of the store, so that a message needs one read.
package locks

import (
	"context"
	"encoding/json"
	"errors"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/state"
	"github.com/postern/postern/internal/state/record"
)

const (
	lockSpace    = "locks"
	clientsSpace = "lock-clients"

	// So many of a value's clients are remembered, for so long.
	mostClients = 20
	clientsTime = 24 * time.Hour
)

// Lock is stored as JSON, which later releases must go on reading.
type Lock struct {
	Value string `json:"value"`
	// Rule is the limit that set it, or "" if it was set by hand.
	Rule string `json:"rule,omitempty"`
	// Login says that Value is a login, all of whose mail is stopped.
	Login   bool      `json:"login,omitempty"`
	Since   time.Time `json:"since"`
	Until   time.Time `json:"until,omitzero"` // zero for ever
	Reason  string    `json:"reason,omitempty"`
	Clients []string  `json:"clients,omitempty"` // the recent ones, the latest last
}

// New returns a lock that lasts from now for so long, which may be state.Forever.
func New(value string, now time.Time, lasts time.Duration) Lock {
	lock := Lock{Value: record.Shorten(value), Since: now.UTC().Truncate(time.Millisecond)}
	if lasts != state.Forever {
		lock.Until = lock.Since.Add(lasts)
	}
	return lock
}

// OnLogin returns the lock that an operator sets by hand, on a login as it was typed.
func OnLogin(typed string, now time.Time, lasts time.Duration) (Lock, error) {
	login := address.Fold(strings.TrimSpace(typed))
	if login == "" || lasts < time.Second {
		return Lock{}, errors.New("a lock needs a login, and must last a second or more")
	}
	lock := New(login, now, lasts)
	lock.Login = true
	return lock, nil
}

func (l Lock) ttl(now time.Time) time.Duration {
	if l.Until.IsZero() {
		return state.Forever
	}
	return l.Until.Sub(now)
}

// Keeper is safe for concurrent use.
type Keeper struct{ Store state.Store }

func parse(value, stored string, now time.Time) ([]Lock, error) {
	var held []Lock
	if stored != "" && json.Unmarshal([]byte(stored), &held) != nil {
		return nil, record.Damaged(record.ValueKey(lockSpace, value))
	}
	for i := range held {
		held[i].Value = value // JSON would have changed bytes that are not UTF-8
	}
	return slices.DeleteFunc(held, func(l Lock) bool { return l.ttl(now) <= 0 }), nil
}

// On returns the locks on a value, the oldest first.
func (k Keeper) On(ctx context.Context, now time.Time, value string) ([]Lock, error) {
	value = record.Shorten(value)
	stored, _, err := k.Store.Get(ctx, now, lockSpace, value)
	if err != nil {
		return nil, err
	}
	return parse(value, string(stored), now)
}

// All returns every lock, by its value.
func (k Keeper) All(ctx context.Context, now time.Time) ([]Lock, error) {
	items, err := k.Store.List(ctx, now, lockSpace)
	var all []Lock
	for _, item := range items {
		held, err := parse(item.Key, string(item.Value), now)
		if err != nil {
			return nil, err
		}
		all = append(all, held...)
	}
	return all, err
}

// Set fills in the lock's clients and stores it, unless its rule holds one on that
// value already. Of several racing callers, one is told that its lock is new.
func (k Keeper) Set(ctx context.Context, lock *Lock) (isNew bool, err error) {
	now := lock.Since
	lock.Clients = k.clients(ctx, now, lock.Value)
	err = k.Store.Update(ctx, now, lockSpace, lock.Value, func(old string) (string, time.Duration, error) {
		held, err := parse(lock.Value, old, now)
		isNew = err == nil && !slices.ContainsFunc(held, func(l Lock) bool { return l.Rule == lock.Rule })
		if !isNew {
			return old, 0, err
		}
		ttl := lock.ttl(now)
		for _, l := range held {
			ttl = max(ttl, l.ttl(now))
		}
		stored, err := json.Marshal(append(held, *lock))
		return string(stored), ttl, err
	})
	return isNew && err == nil, err
}

// Lift removes the locks on a value. It first clears the counters that caused
// them, or the next message would set them again.
func (k Keeper) Lift(ctx context.Context, now time.Time, value string, held []Lock) error {
	for _, lock := range held {
		if lock.Rule == "" {
			continue
		}
		if err := k.Store.Reset(ctx, now, state.Counter{Rule: lock.Rule, Value: value}); err != nil {
			return err
		}
	}
	return k.Store.Delete(ctx, now, lockSpace, record.Shorten(value))
}

// Saw notes that a client has used a value, for the alert if it is locked later.
func (k Keeper) Saw(ctx context.Context, now time.Time, value string, client netip.Addr) error {
	value, ms := record.Shorten(value), now.UnixMilli()
	return k.Store.Update(ctx, now, clientsSpace, value, func(old string) (string, time.Duration, error) {
		clients, _ := record.ParseRecent(value, old, ms) // a damaged note is replaced
		clients = clients.Touch(client.String(), ms, clientsTime.Milliseconds(), mostClients)
		return clients.String(), time.UnixMilli(clients.Expires()).Sub(now), nil
	})
}

// clients gives none if it fails, since that must not keep a lock from being set.
func (k Keeper) clients(ctx context.Context, now time.Time, value string) []string {
	stored, _, _ := k.Store.Get(ctx, now, clientsSpace, value)
	members, _ := record.ParseRecent(value, string(stored), now.UnixMilli())
	var clients []string
	for _, m := range members {
		clients = append(clients, m.Text)
	}
	return clients
}
