package engine

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/postern/postern/internal/state"
	"github.com/postern/postern/internal/state/record"
)

// leasesPerChange keeps a large renewal from holding up other changes.
const leasesPerChange = 200

func (s store) Greylist(ctx context.Context, now time.Time, t state.Triplet, p state.Periods) (state.Standing, error) {
	attempt := &record.Attempt{
		TripletKey: record.TripletKey(t), RetriesKey: record.RetriesKey(t.Client),
		Delay: p.Delay.Milliseconds(), RetryWindow: p.RetryWindow.Milliseconds(), Remember: p.Remember.Milliseconds(),
	}
	if err := s.Apply(ctx, now.UnixMilli(), attempt); err != nil {
		return state.Standing{}, err
	}
	return attempt.Standing, nil
}

func (s store) PeekGreylist(ctx context.Context, now time.Time, t state.Triplet, p state.Periods) (state.Standing, error) {
	return ReadOnly(s.Backend).Greylist(ctx, now, t, p)
}

func (s store) Lease(ctx context.Context, now time.Time, holder string, open map[string]int, ttl time.Duration) error {
	if holder == "" || strings.Contains(holder, " ") {
		return fmt.Errorf("the holder of a lease must be one word, not %q", holder)
	}
	for clients := range slices.Chunk(slices.Collect(maps.Keys(open)), leasesPerChange) {
		renew := &record.Renew{Holder: holder, Expires: expiry(now, ttl)}
		for _, client := range clients {
			renew.Keys = append(renew.Keys, record.LeasesKey(client))
			renew.Counts = append(renew.Counts, int64(open[client]))
		}
		if err := s.Apply(ctx, now.UnixMilli(), renew); err != nil {
			return err
		}
	}
	return nil
}

func (s store) Leased(ctx context.Context, now time.Time, client string) (map[string]int, error) {
	key := record.LeasesKey(client)
	e, err := s.Backend.Get(ctx, key)
	if err != nil {
		return nil, err
	}
	leases, err := record.ParseLeases(key, e, now.UnixMilli())
	counts := make(map[string]int, len(leases))
	for _, l := range leases {
		counts[l.Holder] = int(l.Count)
	}
	return counts, err
}
