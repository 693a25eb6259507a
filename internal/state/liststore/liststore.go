// Package liststore keeps the lists that rules and "postern list" change:
// state:NAME in the state store, and redis:KEY in a Redis set. An entry may
// expire. Package source reads them.
package liststore

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/postern/postern/internal/lists/source"
)

// Entry is a member of a list.
type Entry struct {
	Text    string
	Expires time.Time // zero for never
}

// outlasts reports whether e stays at least as long as other.
func (e Entry) outlasts(other Entry) bool {
	return e.Expires.IsZero() || !other.Expires.IsZero() && !e.Expires.Before(other.Expires)
}

// NewEntry expires after ttl, or never if that is zero.
func NewEntry(text string, now time.Time, ttl time.Duration) Entry {
	if ttl == 0 {
		return Entry{Text: text}
	}
	return Entry{text, now.Add(ttl)}
}

type keeper interface {
	put(ctx context.Context, now time.Time, name string, e Entry, mayShorten bool) error
	remove(ctx context.Context, now time.Time, name, text string) error
	entries(ctx context.Context, now time.Time, name string) ([]Entry, error)
}

// Lists takes each list by its prefix and name.
type Lists struct {
	State State
	Redis *Redis // nil without [redis]
}

func (l Lists) keeperOf(list string) (keeper, string, error) {
	if name, ok := strings.CutPrefix(list, source.StatePrefix); ok {
		return l.State, name, nil
	}
	if l.Redis == nil {
		return nil, "", fmt.Errorf("%s needs [redis] url", list)
	}
	return l.Redis, strings.TrimPrefix(list, source.RedisPrefix), nil
}

// Add never shortens the life of an entry that is there, so that no client can
// undo what the operator or another rule has decided.
func (l Lists) Add(ctx context.Context, now time.Time, list, text string, ttl time.Duration) error {
	k, name, err := l.keeperOf(list)
	if err != nil {
		return err
	}
	return k.put(ctx, now, name, NewEntry(text, now, ttl), false)
}

// Set gives an entry this expiry, whatever it had.
func (l Lists) Set(ctx context.Context, now time.Time, list string, e Entry) error {
	k, name, err := l.keeperOf(list)
	if err != nil {
		return err
	}
	return k.put(ctx, now, name, e, true)
}

// Remove takes out the entry that is spelt so.
func (l Lists) Remove(ctx context.Context, now time.Time, list, text string) error {
	k, name, err := l.keeperOf(list)
	if err != nil {
		return err
	}
	return k.remove(ctx, now, name, text)
}

// Entries are those that have not expired, sorted by their text.
func (l Lists) Entries(ctx context.Context, now time.Time, list string) ([]Entry, error) {
	k, name, err := l.keeperOf(list)
	if err != nil {
		return nil, err
	}
	entries, err := k.entries(ctx, now, name)
	slices.SortFunc(entries, func(a, b Entry) int { return strings.Compare(a.Text, b.Text) })
	return slices.Compact(entries), err // a scan of Redis may give one twice
}
