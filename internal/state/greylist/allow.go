package greylist

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"github.com/postern/postern/internal/state"
)

// The whole allow list is one value, a JSON array of Source, so that one read
// fetches it and a reader never sees half an import.
const (
	allowSpace = "greylist"
	allowKey   = "allow"
	// cacheLife is how long an import may take to reach a running daemon.
	cacheLife = 2 * time.Second
)

// Source is the part of the allow list that came from one file.
type Source struct {
	Name    string   `json:"name"`
	Kind    Kind     `json:"kind"`
	Entries []string `json:"entries"`
}

// Import puts sources on the allow list. Each replaces an earlier one of the
// same name and kind, so importing an emptied file removes its entries.
func Import(ctx context.Context, now time.Time, store state.Values, sources []Source) error {
	stored, _, err := store.Get(ctx, now, allowSpace, allowKey)
	if err != nil {
		return err
	}
	all, _ := decodeSources(stored) // importing again is the cure for a damaged list
	for _, source := range sources {
		all = slices.DeleteFunc(all, func(old Source) bool { return old.Name == source.Name && old.Kind == source.Kind })
		if len(source.Entries) > 0 {
			all = append(all, source)
		}
	}
	encoded, err := json.Marshal(all)
	if err != nil {
		return err
	}
	if _, err := compile(encoded); err != nil {
		return err
	}
	return store.Put(ctx, now, allowSpace, allowKey, encoded, state.Forever)
}

func decodeSources(stored []byte) ([]Source, error) {
	var sources []Source
	if len(stored) == 0 {
		return nil, nil
	}
	if err := json.Unmarshal(stored, &sources); err != nil {
		return nil, fmt.Errorf("greylisting's allow list is damaged; import it again: %w", err)
	}
	return sources, nil
}

func compile(stored []byte) (*allowList, error) {
	sources, err := decodeSources(stored)
	if err != nil {
		return nil, err
	}
	list := newAllowList()
	for _, source := range sources {
		for _, entry := range source.Entries {
			if err := list.add(source.Kind, entry); err != nil {
				return nil, fmt.Errorf("greylisting's allow list, from %q: %q: %w", source.Name, entry, err)
			}
		}
	}
	return list, nil
}

// cachedList is the allow list as it was read at some time. It is nil before
// the first read.
type cachedList struct {
	read   time.Time
	stored []byte
	list   *allowList
}

func (c *cachedList) fresh(now time.Time) bool {
	return c != nil && now.Sub(c.read).Abs() < cacheLife
}

func (c *cachedList) refresh(ctx context.Context, now time.Time, store state.Values) (*cachedList, error) {
	stored, _, err := store.Get(ctx, now, allowSpace, allowKey)
	if err != nil {
		return nil, err
	}
	if c != nil && bytes.Equal(stored, c.stored) {
		return &cachedList{read: now, stored: stored, list: c.list}, nil
	}
	list, err := compile(stored)
	return &cachedList{read: now, stored: stored, list: list}, err
}
