package engine

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/postern/postern/internal/state"
	"github.com/postern/postern/internal/state/record"
)

func (s store) Take(ctx context.Context, now time.Time, c state.Counter, limit state.Limit, amount int64) (state.Usage, error) {
	if amount < 0 || limit.Max < 0 || limit.Per < time.Millisecond {
		return state.Usage{}, fmt.Errorf("cannot count %d against a limit of %d per %v", amount, limit.Max, limit.Per)
	}
	take := &record.Take{Key: record.CounterKey(c), Max: min(limit.Max, record.MaxNumber), Per: limit.Per.Milliseconds(), Amount: amount}
	if err := s.Apply(ctx, now.UnixMilli(), take); err != nil {
		return state.Usage{}, err
	}
	return take.Usage, nil
}

func (s store) Peek(ctx context.Context, now time.Time, c state.Counter, limit state.Limit, amount int64) (state.Usage, error) {
	return ReadOnly(s.Backend).Take(ctx, now, c, limit, amount)
}

func (s store) GiveBack(ctx context.Context, now time.Time, c state.Counter, amount int64, takenAt time.Time) error {
	if amount < 0 {
		return fmt.Errorf("cannot give back %d", amount)
	}
	return s.Apply(ctx, now.UnixMilli(), &record.GiveBack{Key: record.CounterKey(c), Amount: amount, TakenAt: takenAt.UnixMilli()})
}

func (s store) TakeDistinct(ctx context.Context, now time.Time, c state.Counter, limit state.Limit, member string) (usage state.Usage, err error) {
	if limit.Max < 0 || limit.Per < time.Millisecond {
		return usage, fmt.Errorf("cannot count against a limit of %d per %v", limit.Max, limit.Per)
	}
	key := record.DistinctKey(c)
	err = s.update(ctx, now, key, func(old string) (next record.Entry, err error) {
		next, usage, err = record.TakeDistinct(key, old, now.UnixMilli(), min(limit.Max, record.MaxNumber), limit.Per.Milliseconds(), member)
		return next, err
	})
	return usage, err
}

func (s store) PeekDistinct(ctx context.Context, now time.Time, c state.Counter, limit state.Limit, member string) (state.Usage, error) {
	return ReadOnly(s.Backend).TakeDistinct(ctx, now, c, limit, member)
}

func (s store) Reset(ctx context.Context, now time.Time, c state.Counter) error {
	if err := s.Apply(ctx, now.UnixMilli(), &record.Put{Key: record.DistinctKey(c)}); err != nil {
		return err
	}
	return s.Apply(ctx, now.UnixMilli(), &record.Put{Key: record.CounterKey(c)})
}

func (s store) Show(ctx context.Context, now time.Time, c state.Counter) (state.Count, bool, error) {
	count, err := s.count(ctx, now, record.CounterKey(c))
	if err == nil && count.Used == 0 {
		count, err = s.count(ctx, now, record.DistinctKey(c))
	}
	return count, count.Used > 0, err
}

func (s store) count(ctx context.Context, now time.Time, key string) (state.Count, error) {
	e, err := s.Backend.Get(ctx, key)
	if err != nil {
		return state.Count{}, err
	}
	return record.ParseCount(key, e, now.UnixMilli())
}

// Top trims its candidates as it goes, so that memory follows n and not the
// number of counters.
func (s store) Top(ctx context.Context, now time.Time, rule string, n int) ([]state.Count, error) {
	var top []state.Count
	trim := func() {
		slices.SortFunc(top, fullestFirst)
		// A scan of Redis may give a key twice.
		seen := make(map[state.Counter]bool, len(top))
		top = slices.DeleteFunc(top, func(c state.Count) bool {
			again := seen[c.Counter]
			seen[c.Counter] = true
			return again
		})
		top = top[:min(len(top), max(n, 0))]
	}
	visit := func(key string, e record.Entry) error {
		count, err := record.ParseCount(key, e, now.UnixMilli())
		if count.Used > 0 {
			top = append(top, count)
			if len(top)/2 > max(n, 100) {
				trim()
			}
		}
		return err
	}
	for _, prefix := range record.CounterPrefixes(rule) {
		if err := s.Scan(ctx, prefix, visit); err != nil {
			return nil, err
		}
	}
	trim()
	return top, nil
}

func fullestFirst(a, b state.Count) int {
	share := func(c state.Count) float64 { return float64(c.Used) / float64(c.Max) }
	return cmp.Or(cmp.Compare(share(b), share(a)), cmp.Compare(a.Rule, b.Rule), cmp.Compare(a.Value, b.Value))
}
