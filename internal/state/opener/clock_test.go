package opener_test

import (
	"testing"
	"time"

	"github.com/postern/postern/internal/state"
)

// ahead is what a wrong clock showed before it was stepped back to t0.
var ahead = t0.Add(365 * day)

func TestCounterFromTheFutureLastsOnePeriod(t *testing.T) {
	onBoth(t, func(t *testing.T, s state.Store) {
		ctx := t.Context()
		got(s.Take(ctx, ahead, ann, perHour, 4)).is(t, allowed(4))
		got(s.Take(ctx, ahead.Add(10*time.Minute), ann, perHour, 6)).is(t, allowed(10))
		count, _, err := s.Show(ctx, t0, ann)
		got(count.Clears.Sub(t0), err).is(t, time.Hour)
		got(s.Take(ctx, t0, ann, perHour, 1)).is(t, refused(10))
		got(s.Take(ctx, t0.Add(time.Hour-time.Millisecond), ann, perHour, 1)).is(t, refused(10))
		got(s.Take(ctx, t0.Add(time.Hour), ann, perHour, 1)).is(t, allowed(1))
	})
}

func TestTakesThatArriveOutOfOrderKeepTheirDates(t *testing.T) {
	onBoth(t, func(t *testing.T, s state.Store) {
		ctx, later := t.Context(), t0.Add(time.Second)
		got(s.Take(ctx, later, ann, perHour, 4)).is(t, allowed(4))
		got(s.Take(ctx, t0, ann, perHour, 1)).is(t, allowed(5))
		must(t, s.GiveBack(ctx, later, ann, 4, later))
		got(s.Take(ctx, later, ann, perHour, 0)).is(t, allowed(1))
	})
}

func TestTripletFromTheFutureWaitsOneDelay(t *testing.T) {
	onBoth(t, func(t *testing.T, s state.Store) {
		ctx := t.Context()
		got(s.Greylist(ctx, ahead, triplet, periods)).is(t, state.Standing{Reason: state.FirstAttempt, Wait: periods.Delay})
		got(s.Greylist(ctx, t0, triplet, periods)).is(t, state.Standing{Reason: state.TooEarly, Wait: periods.Delay})
		got(s.Greylist(ctx, t0.Add(periods.Delay), triplet, periods)).is(t, state.Standing{Reason: state.Retried})
	})
}

func TestLeaseFromTheFutureLapses(t *testing.T) {
	onBoth(t, func(t *testing.T, s state.Store) {
		const client, life = "192.0.2.1", 30 * time.Second
		ctx := t.Context()
		must(t, s.Lease(ctx, ahead, "killed", map[string]int{client: 20}, life))
		must(t, s.Lease(ctx, t0, "mx1", map[string]int{client: 1}, life))
		must(t, s.Lease(ctx, t0.Add(life/2), "mx1", map[string]int{client: 1}, life))
		got(s.Leased(ctx, t0.Add(life), client)).is(t, map[string]int{"mx1": 1})
	})
}
