package engine

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/postern/postern/internal/state"
	"github.com/postern/postern/internal/state/record"
)

func (s store) Get(ctx context.Context, now time.Time, space, key string) ([]byte, bool, error) {
	e, err := s.Backend.Get(ctx, record.ValueKey(space, key))
	if err != nil || !e.Live(now.UnixMilli()) {
		return nil, false, err
	}
	return []byte(e.Value), true, nil
}

func newPut(now time.Time, space, key string, value []byte, ttl time.Duration) *record.Put {
	return &record.Put{Key: record.ValueKey(space, key), Entry: record.Entry{Value: string(value), Expires: expiry(now, ttl)}}
}

func (s store) Put(ctx context.Context, now time.Time, space, key string, value []byte, ttl time.Duration) error {
	return s.Apply(ctx, now.UnixMilli(), newPut(now, space, key, value, ttl))
}

func (s store) PutIfAbsent(ctx context.Context, now time.Time, space, key string, value []byte, ttl time.Duration) (bool, error) {
	put := newPut(now, space, key, value, ttl)
	put.IfAbsent = true
	if err := s.Apply(ctx, now.UnixMilli(), put); err != nil {
		return false, err
	}
	return put.Stored, nil
}

func (s store) Add(ctx context.Context, now time.Time, space, key string, delta int64, ttl time.Duration) (int64, error) {
	add := &record.Add{Key: record.ValueKey(space, key), Delta: delta, Expires: expiry(now, ttl)}
	if err := s.Apply(ctx, now.UnixMilli(), add); err != nil {
		return 0, err
	}
	return add.Sum, nil
}

func (s store) Update(ctx context.Context, now time.Time, space, key string, change state.Change) error {
	return s.update(ctx, now, record.ValueKey(space, key), func(old string) (record.Entry, error) {
		value, ttl, err := change(old)
		if value == "" {
			return record.Entry{}, err
		}
		return record.Entry{Value: value, Expires: expiry(now, ttl)}, err
	})
}

func (s store) Delete(ctx context.Context, now time.Time, space, key string) error {
	return s.Apply(ctx, now.UnixMilli(), &record.Put{Key: record.ValueKey(space, key)})
}

func (s store) Keys(ctx context.Context, now time.Time, space string) ([]string, error) {
	var keys []string
	if err := s.scanSpace(ctx, now, space, func(key, _ string) { keys = append(keys, key) }); err != nil {
		return nil, err
	}
	slices.Sort(keys)
	return slices.Compact(keys), nil
}

func (s store) List(ctx context.Context, now time.Time, space string) ([]state.Item, error) {
	values := map[string][]byte{}
	if err := s.scanSpace(ctx, now, space, func(key, value string) { values[key] = []byte(value) }); err != nil {
		return nil, err
	}
	var items []state.Item
	for _, key := range slices.Sorted(maps.Keys(values)) {
		items = append(items, state.Item{Key: key, Value: values[key]})
	}
	return items, nil
}

func (s store) scanSpace(ctx context.Context, now time.Time, space string, visit func(key, value string)) error {
	prefix := record.ValueKey(space, "")
	return s.Scan(ctx, prefix, func(key string, e record.Entry) error {
		if e.Live(now.UnixMilli()) {
			visit(key[len(prefix):], e.Value)
		}
		return nil
	})
}
