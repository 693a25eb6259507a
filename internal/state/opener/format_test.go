package opener_test

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"pgregory.net/rapid"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/state"
	"github.com/postern/postern/internal/state/greylist"
	"github.com/postern/postern/internal/state/record"
	"github.com/postern/postern/internal/testkit/redistest"
	"github.com/postern/postern/internal/testkit/statetest"
)

// The two fixtures hold what version 1 writes for writeSample. They stand for
// operators' stores, so they must never be changed.

var (
	longCounter = state.Counter{Rule: "a:b%", Value: strings.Repeat("x", 301)}
	waiting     = attempt("192.0.2.1", "a b@example.net", "")
	retried     = attempt("203.0.113.1", "list-123@example.net", "example.net")
)

func attempt(client, sender, spfDomain string) greylist.Attempt {
	return greylist.Attempt{
		Client: netip.MustParseAddr(client), SPFDomain: spfDomain,
		Sender: address.ParseUnquoted(sender), Recipient: address.Parse("b@example.org"),
	}
}

func writeSample(t *testing.T, s state.Store) {
	ctx := t.Context()
	got(s.Take(ctx, t0, longCounter, perHour, 1)).is(t, allowed(1))
	got(s.Take(ctx, t0, ann, perHour, 2)).is(t, allowed(2))
	got(s.Take(ctx, t0.Add(time.Second), ann, perHour, 3)).is(t, allowed(5))
	got(s.Take(ctx, t0.Add(10*time.Minute), ann, perHour, 4)).is(t, allowed(9))
	must(t, got(s.Greylist(ctx, t0, waiting.Triplet(), periods)).err)
	must(t, got(s.Greylist(ctx, t0, retried.Triplet(), periods)).err)
	must(t, got(s.Greylist(ctx, t0.Add(periods.Delay), retried.Triplet(), periods)).err)
	must(t, s.Lease(ctx, t0, "mx1", map[string]int{"192.0.2.1": 2}, day))
	must(t, s.Lease(ctx, t0, "mx2", map[string]int{"192.0.2.1": 1}, day))
	must(t, greylist.Import(ctx, t0, s, []greylist.Source{{Name: "whitelist_clients", Kind: greylist.Clients, Entries: []string{"198.51.100"}}}))
	got(s.Add(ctx, t0, "sums", "row", 7, day)).is(t, 7)
}

func redisFixture(t *testing.T) (entries map[string]string) {
	data, err := os.ReadFile("testdata/v1-redis.json")
	must(t, err)
	must(t, json.Unmarshal(data, &entries))
	return entries
}

func redisShell(t *testing.T, url string) *redis.Client {
	client := redis.NewClient(&redis.Options{Addr: strings.TrimPrefix(url, "redis://")})
	t.Cleanup(func() { _ = client.Close() })
	return client
}

func isSQLite(url string) bool { return strings.HasPrefix(url, "sqlite:") }

// plant writes an entry behind the store's back.
func plant(t *testing.T, url, key string, e record.Entry) {
	if isSQLite(url) {
		must(t, got(sqlShell(t, url).Exec("REPLACE INTO entries VALUES (?, ?, ?)", key, e.Expires, e.Value)).err)
	} else {
		must(t, redisShell(t, url).Set(t.Context(), "postern:"+key, fmt.Sprintf("%d %s", e.Expires, e.Value), 0).Err())
	}
}

// dump returns a whole store as Redis would hold it.
func dump(t *testing.T, url string) map[string]string {
	entries := map[string]string{}
	if !isSQLite(url) {
		client := redisShell(t, url)
		for _, key := range client.Keys(t.Context(), "*").Val() {
			entries[key] = client.Get(t.Context(), key).Val()
		}
		return entries
	}
	rows, err := sqlShell(t, url).Query(`SELECT key, expires || ' ' || value FROM entries
		UNION ALL SELECT 'version', user_version FROM pragma_user_version`)
	must(t, err)
	for rows.Next() {
		var key, value string
		must(t, rows.Scan(&key, &value))
		entries["postern:"+key] = value
	}
	must(t, rows.Err())
	return entries
}

func TestVersion1IsWritten(t *testing.T) {
	onBothURLs(t, func(t *testing.T, url string) {
		writeSample(t, statetest.Open(t, url))
		got(dump(t, url), nil).is(t, redisFixture(t))
	})
}

func TestVersion1IsRead(t *testing.T) {
	onBothURLs(t, func(t *testing.T, url string) {
		if isSQLite(url) {
			data, err := os.ReadFile("testdata/v1.db")
			must(t, err)
			must(t, os.WriteFile(pathOf(url), data, 0o600))
		} else {
			must(t, redisShell(t, url).MSet(t.Context(), redisFixture(t)).Err())
		}
		ctx, now, s := t.Context(), t0.Add(30*time.Minute), statetest.Open(t, url)
		got(s.Take(ctx, now, ann, perHour, 2)).is(t, refused(9))
		got(s.Take(ctx, now, longCounter, perHour, 1)).is(t, allowed(2))
		got(s.Leased(ctx, now, "192.0.2.1")).is(t, map[string]int{"mx1": 2, "mx2": 1})
		got(s.Add(ctx, now, "sums", "row", 1, day)).is(t, 8)
		g := greylist.New(s)
		got(g.Check(ctx, now, waiting, periods)).is(t, state.Standing{Reason: state.Retried})
		got(g.Check(ctx, now, retried, periods)).is(t, state.Standing{Reason: state.KnownTriplet})
		got(g.Check(ctx, now, attempt("198.51.100.9", "", ""), periods)).is(t, state.Standing{Reason: state.AllowListed})
	})
}

// The Lua script must agree with the Go code, also when clocks disagree and
// limits change.
func TestBackendsAgreeOnCounters(t *testing.T) {
	stores := []state.Store{statetest.New(t), statetest.Open(t, redistest.Start(t).URL())}
	latest := t0
	rapid.Check(t, func(r *rapid.T) {
		latest = latest.Add(10 * day) // what the last run left has expired
		now := latest
		times := []time.Time{now}
		for range rapid.IntRange(1, 15).Draw(r, "steps") {
			now = now.Add(time.Duration(rapid.IntRange(-100_000, 200_000).Draw(r, "pause")) * time.Millisecond)
			times = append(times, now)
			limit := state.Limit{Max: rapid.Int64Range(0, 12).Draw(r, "max"), Per: rapid.SampledFrom([]time.Duration{time.Hour, 2*time.Hour + 1e6}).Draw(r, "per")}
			amount, takenAt := rapid.Int64Range(0, 5).Draw(r, "amount"), rapid.SampledFrom(times).Draw(r, "taken at")
			giveBack := rapid.Bool().Draw(r, "give back")
			var answers []string
			for _, s := range stores {
				var err error
				if giveBack {
					err = s.GiveBack(t.Context(), now, ann, amount, takenAt)
				}
				answers = append(answers, fmt.Sprintln(err)+fmt.Sprintln(s.Take(t.Context(), now, ann, limit, amount))+fmt.Sprintln(s.Show(t.Context(), now, ann)))
			}
			if answers[0] != answers[1] {
				r.Fatalf("SQLite:\n%sRedis:\n%s", answers[0], answers[1])
			}
		}
	})
}
