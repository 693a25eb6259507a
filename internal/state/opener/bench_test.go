package opener_test

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/postern/postern/internal/state"
	"github.com/postern/postern/internal/testkit/redistest"
	"github.com/postern/postern/internal/testkit/statetest"
)

type work func(b *testing.B, s state.Store, i int64) error

// scattered spreads keys over the table, as real clients do.
func scattered(i int64) string {
	n := uint32(i) * 2654435761
	return fmt.Sprintf("%d.%d.%d.%d", n>>24, n>>16&255, n>>8&255, n&255)
}

func takeAmong(keys int64) work {
	return func(b *testing.B, s state.Store, i int64) error {
		c := state.Counter{Rule: "per client", Value: scattered(i % keys)}
		_, err := s.Take(b.Context(), time.Now(), c, state.Limit{Max: 1 << 40, Per: time.Hour}, 1)
		return err
	}
}

func newTriplet(b *testing.B, s state.Store, i int64) error {
	t := state.Triplet{Client: scattered(i), Sender: "sender@example.net", Recipient: "recipient@example.org"}
	_, err := s.Greylist(b.Context(), time.Now(), t, periods)
	return err
}

// drive shares n calls among callers, and those among the stores.
func drive(b *testing.B, stores []state.Store, callers, n int, call work) {
	waits := make([]time.Duration, n)
	var next atomic.Int64
	var wg sync.WaitGroup
	b.ResetTimer()
	for caller := range callers {
		wg.Go(func() {
			for i := next.Add(1) - 1; i < int64(n); i = next.Add(1) - 1 {
				start := time.Now()
				if err := call(b, stores[caller%len(stores)], i); err != nil {
					b.Error(err)
					return
				}
				waits[i] = time.Since(start)
			}
		})
	}
	wg.Wait()
	b.StopTimer()
	slices.Sort(waits)
	b.ReportMetric(float64(n)/b.Elapsed().Seconds(), "calls/s")
	b.ReportMetric(waits[n*99/100].Seconds()*1000, "p99-ms")
	b.ReportMetric(waits[n-1].Seconds()*1000, "max-ms")
}

func BenchmarkStore(b *testing.B) {
	redisURL := func(t testing.TB) string { return redistest.Start(t).URL() }
	for _, row := range []struct {
		name             string
		url              func(testing.TB) string
		daemons, callers int
		call             work
	}{
		{"sqlite/takes", sqliteURL, 1, 8, takeAmong(1000)},
		{"sqlite/triplets", sqliteURL, 1, 8, newTriplet},
		{"sqlite/triplets-two-daemons", sqliteURL, 2, 64, newTriplet},
		{"redis/takes", redisURL, 1, 8, takeAmong(1000)},
		{"redis/triplets", redisURL, 1, 8, newTriplet},
	} {
		b.Run(row.name, func(b *testing.B) {
			url := row.url(b)
			var stores []state.Store
			for range row.daemons {
				stores = append(stores, statetest.Open(b, url))
			}
			drive(b, stores, row.callers, b.N, row.call)
			if log, err := os.Stat(strings.TrimPrefix(url, "sqlite:") + "-wal"); err == nil {
				b.ReportMetric(float64(log.Size())/1e6, "log-MB")
			}
		})
	}
}

// BenchmarkMillionKeys reports the peak memory of the whole process, so run it
// by itself.
func BenchmarkMillionKeys(b *testing.B) {
	const keys = 1_000_000
	url := sqliteURL(b)
	drive(b, []state.Store{statetest.Open(b, url)}, 8, keys, takeAmong(keys))
	status, err := os.ReadFile("/proc/self/status")
	must(b, err)
	_, peak, _ := strings.Cut(string(status), "VmHWM:")
	var kilobytes float64
	_, err = fmt.Sscan(peak, &kilobytes)
	must(b, err)
	b.ReportMetric(kilobytes/1000, "peak-MB")
	file, err := os.Stat(strings.TrimPrefix(url, "sqlite:"))
	must(b, err)
	b.ReportMetric(float64(file.Size())/1e6, "file-MB")
}
