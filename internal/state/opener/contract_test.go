package opener_test

import (
	"errors"
	"fmt"
	"path/filepath"
	"reflect"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/postern/postern/internal/state"
	"github.com/postern/postern/internal/state/record"
	"github.com/postern/postern/internal/testkit/redistest"
	"github.com/postern/postern/internal/testkit/statetest"
)

const day = 24 * time.Hour

var (
	t0      = time.Date(2026, 3, 1, 12, 0, 0, 0, time.UTC)
	ann     = state.Counter{Rule: "per login", Value: "ann"}
	perHour = state.Limit{Max: 10, Per: time.Hour}
	triplet = state.Triplet{Client: "192.0.2.0/24", Sender: "a@example.net", Recipient: "b@example.org"}
	periods = state.Periods{Delay: 5 * time.Minute, RetryWindow: 2 * day, Remember: 35 * day}
)

func sqliteURL(t testing.TB) string { return "sqlite:" + filepath.Join(t.TempDir(), "state.db") }

// onBothURLs runs a test against an empty store of each kind.
func onBothURLs(t *testing.T, test func(t *testing.T, url string)) {
	t.Run("sqlite", func(t *testing.T) { test(t, sqliteURL(t)) })
	t.Run("redis", func(t *testing.T) { test(t, redistest.Start(t).URL()) })
}

func onBoth(t *testing.T, test func(t *testing.T, s state.Store)) {
	onBothURLs(t, func(t *testing.T, url string) { test(t, statetest.Open(t, url)) })
}

// result is what a call returned.
type result[T any] struct {
	value T
	err   error
}

func got[T any](value T, err error) result[T] { return result[T]{value, err} }

func (r result[T]) is(t testing.TB, want T) {
	t.Helper()
	if r.err != nil || !reflect.DeepEqual(r.value, want) {
		t.Fatalf("got %+v, %v; want %+v", r.value, r.err, want)
	}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func allowed(used int64) state.Usage { return state.Usage{Allowed: true, Used: used} }
func refused(used int64) state.Usage { return state.Usage{Used: used} }

func TestTakeIsAllOrNothing(t *testing.T) {
	onBoth(t, func(t *testing.T, s state.Store) {
		ctx := t.Context()
		got(s.Take(ctx, t0, ann, perHour, 11)).is(t, refused(0))
		got(s.Take(ctx, t0, ann, perHour, 7)).is(t, allowed(7))
		got(s.Take(ctx, t0, ann, perHour, 4)).is(t, refused(7))
		got(s.Peek(ctx, t0, ann, perHour, 3)).is(t, allowed(10))
		got(s.Take(ctx, t0, ann, perHour, 0)).is(t, allowed(7))
		got(s.Take(ctx, t0, ann, perHour, 1<<63-1)).is(t, refused(7))
		got(s.Take(ctx, t0, ann, perHour, 3)).is(t, allowed(10))
		got(s.Peek(ctx, t0, ann, perHour, 1)).is(t, refused(10))
		if _, err := s.Take(ctx, t0, ann, perHour, -1); err == nil {
			t.Error("a negative amount was taken")
		}
	})
}

func TestWindowSlides(t *testing.T) {
	onBoth(t, func(t *testing.T, s state.Store) {
		ctx := t.Context()
		got(s.Take(ctx, t0, ann, perHour, 1)).is(t, allowed(1))
		got(s.Take(ctx, t0.Add(59*time.Minute), ann, perHour, 9)).is(t, allowed(10))
		got(s.Take(ctx, t0.Add(time.Hour-time.Millisecond), ann, perHour, 1)).is(t, refused(10))
		got(s.Take(ctx, t0.Add(time.Hour), ann, perHour, 2)).is(t, refused(9))
		got(s.Take(ctx, t0.Add(time.Hour), ann, perHour, 1)).is(t, allowed(10))
		got(s.Take(ctx, t0.Add(119*time.Minute), ann, perHour, 9)).is(t, allowed(10))
	})
}

func TestLargeAmountsAreExact(t *testing.T) {
	onBoth(t, func(t *testing.T, s state.Store) {
		limit := state.Limit{Max: 4_000_000_000_000_001, Per: 365 * day}
		got(s.Take(t.Context(), t0, ann, limit, limit.Max-1)).is(t, allowed(limit.Max-1))
		got(s.Take(t.Context(), t0, ann, limit, 2)).is(t, refused(limit.Max-1))
		got(s.Take(t.Context(), t0, ann, limit, 1)).is(t, allowed(limit.Max))
	})
}

func TestChangedLimitKeepsTheCount(t *testing.T) {
	onBoth(t, func(t *testing.T, s state.Store) {
		later := t0.Add(2 * time.Minute)
		got(s.Take(t.Context(), t0, ann, perHour, 8)).is(t, allowed(8))
		got(s.Take(t.Context(), later, ann, state.Limit{Max: 5, Per: time.Hour}, 1)).is(t, refused(8))
		got(s.Take(t.Context(), later, ann, state.Limit{Max: 10, Per: time.Minute}, 1)).is(t, allowed(1))
	})
}

func TestGiveBackTouchesOnlyItsOwnTake(t *testing.T) {
	onBoth(t, func(t *testing.T, s state.Store) {
		ctx, later := t.Context(), t0.Add(30*time.Minute)
		got(s.Take(ctx, t0, ann, perHour, 4)).is(t, allowed(4))
		got(s.Take(ctx, later, ann, perHour, 6)).is(t, allowed(10))
		must(t, s.GiveBack(ctx, later, ann, 3, t0))
		got(s.Peek(ctx, later, ann, perHour, 0)).is(t, allowed(7))

		must(t, s.GiveBack(ctx, t0.Add(time.Hour), ann, 1, t0)) // it has left the window
		got(s.Peek(ctx, t0.Add(time.Hour), ann, perHour, 0)).is(t, allowed(6))

		must(t, s.Reset(ctx, later, ann))
		got(s.Take(ctx, later.Add(time.Second), ann, perHour, 2)).is(t, allowed(2))
		must(t, s.GiveBack(ctx, later.Add(time.Second), ann, 6, later))
		got(s.Peek(ctx, later.Add(time.Second), ann, perHour, 0)).is(t, allowed(2))
	})
}

func TestOddNamesKeepTheirOwnCounters(t *testing.T) {
	long := strings.Repeat("x", 5000)
	counters := []state.Counter{
		{Rule: "a", Value: "b:c"}, {Rule: "a:b", Value: "c"}, {Rule: "a%3Ab", Value: "c"}, {Rule: "*", Value: "c"},
		{Rule: `[a]\`, Value: "c"}, {Rule: "n", Value: "\x00\xff\n'"}, {Rule: "n", Value: "\x00"},
		{Rule: "l", Value: long + "1"}, {Rule: "l", Value: long + "2"},
	}
	onBoth(t, func(t *testing.T, s state.Store) {
		perRule := map[string]int{}
		for _, c := range counters {
			got(s.Take(t.Context(), t0, c, perHour, 1)).is(t, allowed(1))
			perRule[c.Rule]++
		}
		for rule, want := range perRule {
			top, err := s.Top(t.Context(), t0, rule, 10)
			got(len(top), err).is(t, want)
			for _, c := range top {
				got(c.Rule, nil).is(t, rule)
				must(t, s.Reset(t.Context(), t0, c.Counter))
			}
		}
		got(s.Top(t.Context(), t0, "", 10)).is(t, nil)
	})
}

func TestTopAndShow(t *testing.T) {
	onBoth(t, func(t *testing.T, s state.Store) {
		ctx, later := t.Context(), t0.Add(10*time.Minute)
		for i := range int64(1200) { // more than a page
			c := state.Counter{Rule: "bytes", Value: fmt.Sprint(i)}
			got(s.Take(ctx, t0, c, state.Limit{Max: 2000, Per: time.Hour}, i)).is(t, allowed(i))
		}
		got(s.Take(ctx, t0, ann, perHour, 5)).is(t, allowed(5))
		got(s.Take(ctx, later, ann, perHour, 4)).is(t, allowed(9))

		top, err := s.Top(ctx, later, "", 3)
		var values []string
		for _, c := range top {
			values = append(values, c.Value)
		}
		got(values, err).is(t, []string{"ann", "1199", "1198"})

		count, _, err := s.Show(ctx, later, ann)
		got(count, err).is(t, state.Count{Counter: ann, Limit: perHour, Used: 9, Eases: t0.Add(time.Hour).Local(), Clears: later.Add(time.Hour).Local()})
		_, found, err := s.Show(ctx, later.Add(time.Hour), ann)
		got(found, err).is(t, false)
		got(s.Top(ctx, later.Add(time.Hour), "", 3)).is(t, nil)
	})
}

func TestGreylisting(t *testing.T) {
	steps := []struct {
		at   time.Duration
		want state.Standing
	}{
		{0, state.Standing{Reason: state.FirstAttempt, Wait: 5 * time.Minute}},
		{2 * day, state.Standing{Reason: state.FirstAttempt, Wait: 5 * time.Minute}}, // too late
		{2*day + time.Minute, state.Standing{Reason: state.TooEarly, Wait: 4 * time.Minute}},
		{2*day + 5*time.Minute, state.Standing{Reason: state.Retried}},
		{36 * day, state.Standing{Reason: state.KnownTriplet}},
		{70 * day, state.Standing{Reason: state.KnownTriplet}},
		{105 * day, state.Standing{Reason: state.FirstAttempt, Wait: 5 * time.Minute}},
	}
	onBoth(t, func(t *testing.T, s state.Store) {
		for _, step := range steps {
			got(s.PeekGreylist(t.Context(), t0.Add(step.at), triplet, periods)).is(t, step.want)
			got(s.Greylist(t.Context(), t0.Add(step.at), triplet, periods)).is(t, step.want)
		}
	})
}

func TestClientThatRetriesBecomesKnown(t *testing.T) {
	onBoth(t, func(t *testing.T, s state.Store) {
		now := t0
		try := func(client string, recipient int, want state.Reason) {
			t.Helper()
			standing, err := s.Greylist(t.Context(), now, state.Triplet{Client: client, Sender: "<>", Recipient: fmt.Sprint(recipient)}, periods)
			got(standing.Reason, err).is(t, want)
		}
		for i := range state.GoodRetries {
			try("example.net", i, state.FirstAttempt)
			now = now.Add(periods.Delay)
			try("example.net", i, state.Retried)
		}
		try("example.com", 100, state.FirstAttempt)
		for range 2 {
			now = now.Add(34 * day)
			try("example.net", 100, state.KnownClient)
		}
		now = now.Add(35 * day)
		try("example.net", 100, state.FirstAttempt)
	})
}

func TestLeases(t *testing.T) {
	onBoth(t, func(t *testing.T, s state.Store) {
		ctx, later := t.Context(), t0.Add(20*time.Second)
		many := map[string]int{}
		for i := range 450 {
			many[fmt.Sprint(i)] = i
		}
		must(t, s.Lease(ctx, t0, "mx1", many, 30*time.Second))
		for client, n := range many {
			counts, err := s.Leased(ctx, t0, client)
			got(counts["mx1"], err).is(t, n)
		}
		must(t, s.Lease(ctx, later, "mx2", map[string]int{"3": 1, "4": 1}, 30*time.Second))
		must(t, s.Lease(ctx, later, "mx1", map[string]int{"4": 0}, 30*time.Second))
		got(s.Leased(ctx, later, "3")).is(t, map[string]int{"mx1": 3, "mx2": 1})
		got(s.Leased(ctx, later, "4")).is(t, map[string]int{"mx2": 1})
		got(s.Leased(ctx, t0.Add(30*time.Second), "3")).is(t, map[string]int{"mx2": 1})
		got(s.Leased(ctx, later.Add(30*time.Second), "3")).is(t, map[string]int{})
	})
}

func TestValues(t *testing.T) {
	onBoth(t, func(t *testing.T, s state.Store) {
		ctx, later := t.Context(), t0.Add(time.Hour)
		items := []state.Item{{Key: "", Value: []byte{}}, {Key: "a\x00b", Value: []byte("\x00\xff 1\n")}, {Key: "b:c", Value: []byte("007")}}
		for _, item := range items {
			must(t, s.Put(ctx, t0, "s", item.Key, item.Value, time.Hour))
			value, found, err := s.Get(ctx, t0, "s", item.Key)
			got([]any{value, found}, err).is(t, []any{item.Value, true})
		}
		must(t, s.Put(ctx, t0, "s:b", "c", []byte("another space"), state.Forever))
		must(t, s.Put(ctx, t0, "s", "expired", []byte("x"), -time.Second))
		got(s.List(ctx, t0, "s")).is(t, items)
		must(t, s.Delete(ctx, t0, "s", ""))
		got(s.Keys(ctx, t0, "s")).is(t, []string{"a\x00b", "b:c"})
		got(s.PutIfAbsent(ctx, t0, "s", "a\x00b", nil, time.Hour)).is(t, false)

		_, found, err := s.Get(ctx, later, "s", "b:c")
		got(found, err).is(t, false)
		got(s.Keys(ctx, later, "s")).is(t, nil)
		got(s.Keys(ctx, t0.Add(100*365*day), "s:b")).is(t, []string{"c"})
		got(s.PutIfAbsent(ctx, later, "s", "b:c", nil, time.Hour)).is(t, true)
	})
}

func TestAdd(t *testing.T) {
	onBoth(t, func(t *testing.T, s state.Store) {
		ctx := t.Context()
		got(s.Add(ctx, t0, "s", "n", 2, time.Hour)).is(t, 2)
		got(s.Add(ctx, t0, "s", "n", -5, time.Hour)).is(t, -3)
		got(s.List(ctx, t0, "s")).is(t, []state.Item{{Key: "n", Value: []byte("-3")}})
		must(t, s.Put(ctx, t0, "s", "text", []byte("1e3"), time.Hour))
		for key, delta := range map[string]int64{"text": 1, "n": -record.MaxNumber} {
			if _, err := s.Add(ctx, t0, "s", key, delta, time.Hour); !errors.Is(err, record.ErrDamaged) {
				t.Errorf("adding %d to %s: %v", delta, key, err)
			}
		}
		got(s.Add(ctx, t0.Add(time.Hour), "s", "n", 1, time.Hour)).is(t, 1)
	})
}

func TestRacingClaimsAndSums(t *testing.T) {
	onBothURLs(t, func(t *testing.T, url string) {
		stores := []state.Store{statetest.Open(t, url), statetest.Open(t, url)}
		var claims atomic.Int64
		var wg sync.WaitGroup
		for i := range 32 {
			wg.Go(func() {
				won, claimErr := stores[i%2].PutIfAbsent(t.Context(), t0, "s", "claim", nil, time.Hour)
				_, addErr := stores[i%2].Add(t.Context(), t0, "s", "sum", 1, time.Hour)
				if err := errors.Join(claimErr, addErr); err != nil {
					t.Error(err)
				}
				if won {
					claims.Add(1)
				}
			})
		}
		wg.Wait()
		got(claims.Load(), nil).is(t, 1)
		got(stores[0].Add(t.Context(), t0, "s", "sum", 0, time.Hour)).is(t, 32)
	})
}

func TestReadOnlyAnswersAndChangesNothing(t *testing.T) {
	onBothURLs(t, func(t *testing.T, url string) {
		ctx, live, s := t.Context(), statetest.Open(t, url), statetest.OpenReadOnly(t, url)
		got(live.Take(ctx, t0, ann, perHour, 4)).is(t, allowed(4))
		for _, now := range []time.Time{t0, t0.Add(10 * time.Minute)} {
			got(s.Take(ctx, now, ann, perHour, 1)).is(t, allowed(5))
			got(s.Greylist(ctx, now, triplet, periods)).is(t, state.Standing{Reason: state.FirstAttempt, Wait: periods.Delay})
			got(s.PutIfAbsent(ctx, now, "s", "k", nil, time.Hour)).is(t, true)
			got(s.Add(ctx, now, "s", "n", 1, time.Hour)).is(t, 1)
			must(t, s.Reset(ctx, now, ann))
		}
		got(live.Take(ctx, t0, ann, perHour, 1)).is(t, allowed(5))
		got(s.Peek(ctx, t0, ann, perHour, 0)).is(t, allowed(5))
	})
}
