package liststore

import (
	"context"
	"crypto/rand"
	"errors"
	"strconv"
	"time"

	"github.com/postern/postern/internal/state"
)

// State keeps each list in a space of the store. An entry is a key, and its value
// is its expiry in Unix milliseconds, or empty.
type State struct{ Values state.Values }

// revisions has a random word for each list, which every change replaces. Readers
// watch it, since to read a whole space can mean a scan of Redis.
const revisions = "list-revision"

func spaceOf(name string) string { return "list:" + name }

func stateEntry(text string, value []byte) Entry {
	milliseconds, err := strconv.ParseInt(string(value), 10, 64)
	if err != nil {
		return Entry{Text: text}
	}
	return Entry{text, time.UnixMilli(milliseconds)}
}

func (s State) put(ctx context.Context, now time.Time, name string, e Entry, mayShorten bool) error {
	old, found, err := s.Values.Get(ctx, now, spaceOf(name), e.Text)
	if err != nil || found && !mayShorten && stateEntry(e.Text, old).outlasts(e) {
		return err
	}
	value, ttl := "", state.Forever
	if !e.Expires.IsZero() {
		value, ttl = strconv.FormatInt(e.Expires.UnixMilli(), 10), e.Expires.Sub(now)
	}
	err = s.Values.Put(ctx, now, spaceOf(name), e.Text, []byte(value), ttl)
	if err != nil || found && !mayShorten { // readers look again at the old expiry
		return err
	}
	return s.revise(ctx, now, name)
}

func (s State) remove(ctx context.Context, now time.Time, name, text string) error {
	return errors.Join(s.Values.Delete(ctx, now, spaceOf(name), text), s.revise(ctx, now, name))
}

func (s State) revise(ctx context.Context, now time.Time, name string) error {
	return s.Values.Put(ctx, now, revisions, name, []byte(rand.Text()), state.Forever)
}

func (s State) entries(ctx context.Context, now time.Time, name string) ([]Entry, error) {
	items, err := s.Values.List(ctx, now, spaceOf(name))
	entries := make([]Entry, len(items))
	for i, item := range items {
		entries[i] = stateEntry(item.Key, item.Value)
	}
	return entries, err
}

// Revision implements source.StateStore.
func (s State) Revision(ctx context.Context, now time.Time, name string) (string, error) {
	revision, _, err := s.Values.Get(ctx, now, revisions, name)
	return string(revision), err
}

// Members implements source.StateStore.
func (s State) Members(ctx context.Context, now time.Time, name string) (members []string, firstExpiry time.Time, err error) {
	entries, err := s.entries(ctx, now, name)
	var first Entry
	for _, e := range entries {
		members = append(members, e.Text)
		if first.outlasts(e) {
			first = e
		}
	}
	return members, first.Expires, err
}
