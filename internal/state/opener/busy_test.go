package opener_test

import (
	"fmt"
	"math/rand/v2"
	"strconv"
	"testing"
	"time"

	"github.com/postern/postern/internal/state"
	"github.com/postern/postern/internal/testkit/statetest"
)

// The run is long enough for the log to be folded into the file, which either
// daemon may do between two changes of the other.
func TestDaemonsThatTakeTurnsSeeEachOthersChanges(t *testing.T) {
	url, limit := sqliteURL(t), state.Limit{Max: 10_000, Per: day}
	daemons := []state.Store{statetest.Open(t, url), statetest.Open(t, url)}
	random, used := rand.New(rand.NewPCG(1, 1)), map[state.Counter]int64{}
	for range 5000 {
		s, c := daemons[random.IntN(2)], state.Counter{Rule: "r", Value: strconv.Itoa(random.IntN(3))}
		if random.IntN(20) == 0 {
			must(t, s.Reset(t.Context(), t0, c))
			used[c] = 0
		} else {
			used[c]++
			got(s.Take(t.Context(), t0, c, limit, 1)).is(t, allowed(used[c]))
		}
	}
}

func TestOperatorsChangeIsSeenAtOnce(t *testing.T) {
	url := sqliteURL(t)
	s := statetest.Open(t, url)
	got(s.Take(t.Context(), t0, ann, perHour, 7)).is(t, allowed(7))
	sqlShell(t, url, "DELETE FROM entries", "PRAGMA wal_checkpoint(TRUNCATE)")
	got(s.Take(t.Context(), t0, ann, perHour, 1)).is(t, allowed(1))
}

func TestSweptEntryStaysGoneWhenTheClockIsSetBack(t *testing.T) {
	s := statetest.Open(t, sqliteURL(t))
	got(s.Take(t.Context(), t0, ann, perHour, 7)).is(t, allowed(7))
	got(s.Take(t.Context(), t0.Add(day), state.Counter{Rule: "r"}, perHour, 1)).is(t, allowed(1))
	got(s.Take(t.Context(), t0, ann, perHour, 1)).is(t, allowed(1))
}

func TestSweepOutrunsNewKeysWithinOneSecond(t *testing.T) {
	url := filled(t)
	shell := sqlShell(t, url, fmt.Sprintf(`WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 1500)
		INSERT INTO entries SELECT 'retries:' || i, %d, '1' FROM n`, t0.UnixMilli()))
	s := statetest.Open(t, url)
	for i := range 600 {
		must(t, s.Put(t.Context(), t0, "flood", strconv.Itoa(i), nil, time.Hour))
	}
	must(t, s.Close())
	var left int
	err := shell.QueryRow("SELECT count(*) FROM entries WHERE key LIKE 'retries:%'").Scan(&left)
	got(left, err).is(t, 0)
}
