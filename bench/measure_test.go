//go:build bench

package bench

import (
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

// connections is how many clients ask at once, each waiting for its answer.
const connections = 8

// A job does the nth piece of a workload, and fails if the answer is wrong.
type job func(n int) error

// A side does one round of work on one server, and says how it went.
type side func() sample

// sample is a side's speed. The percentiles are zero if they are not known.
type sample struct {
	perSecond float64
	p50, p99  time.Duration
}

// each is the time that one piece of work takes, done back to back.
func (s sample) each() time.Duration { return time.Duration(float64(time.Second) / s.perSecond) }

// takeTurns returns the medians of each side's rounds, leaving out a first that
// warms it. Taking turns spreads the machine's noise over all.
func takeTurns(sides ...side) (results []sample) {
	samples := make([][]sample, len(sides))
	for range 1 + *rounds {
		for i, round := range sides {
			samples[i] = append(samples[i], round())
		}
	}
	for _, s := range samples {
		results = append(results, medians(s[1:]))
	}
	return results
}

func alternate(a, b side) (sample, sample) {
	results := takeTurns(a, b)
	return results[0], results[1]
}

func medians(samples []sample) sample {
	var rates []float64
	var p50s, p99s []time.Duration
	for _, s := range samples {
		rates, p50s, p99s = append(rates, s.perSecond), append(p50s, s.p50), append(p99s, s.p99)
	}
	return sample{percentile(rates, 50), percentile(p50s, 50), percentile(p99s, 50)}
}

func percentile[T float64 | time.Duration](values []T, p int) T {
	slices.Sort(values)
	return values[len(values)*p/100]
}

// load is clients that share one numbered workload.
type load struct {
	*run
	clients []job
	next    atomic.Int64
}

func (r *run) load(newClient func() job) *load {
	l := &load{run: r}
	for range connections {
		l.clients = append(l.clients, newClient())
	}
	return l
}

// round is a side: it keeps the clients busy for the time of a round.
func (l *load) round() sample { return l.until(time.Now().Add(*roundTime), math.MaxInt64) }

// upTo does the workload's first n pieces.
func (l *load) upTo(n int64) sample { return l.until(time.Now().Add(time.Hour), n) }

func (l *load) until(deadline time.Time, last int64) sample {
	times, faults := make([][]time.Duration, len(l.clients)), make([]error, len(l.clients))
	start := time.Now()
	var wg sync.WaitGroup
	for i, do := range l.clients {
		wg.Go(func() {
			for asked := time.Now(); asked.Before(deadline) && faults[i] == nil; {
				n := l.next.Add(1)
				if n > last {
					return
				}
				faults[i] = do(int(n))
				answered := time.Now()
				times[i], asked = append(times[i], answered.Sub(asked)), answered
			}
		})
	}
	wg.Wait()
	elapsed := time.Since(start)
	must(l.t, errors.Join(faults...))
	all := slices.Concat(times...)
	return sample{float64(len(all)) / elapsed.Seconds(), percentile(all, 50), percentile(all, 99)}
}

// timed is a side whose round is one call of work, which does so many pieces.
func timed(pieces int, work func()) side {
	return func() sample {
		start := time.Now()
		work()
		return sample{perSecond: float64(pieces) / time.Since(start).Seconds()}
	}
}

// memory is the megabytes that process groups hold now. A page that several
// processes share counts once.
func memory(groups ...int) (megabytes float64) {
	folders, _ := filepath.Glob("/proc/[0-9]*") // the pattern is sound
	for _, folder := range folders {
		var pid int
		_, _ = fmt.Sscanf(folder, "/proc/%d", &pid)
		group, _ := syscall.Getpgid(pid) // -1 if it has just ended
		if slices.Contains(groups, group) {
			megabytes += procMegabytes(pid, "smaps_rollup", "Pss")
		}
	}
	return megabytes
}

// procMegabytes reads a size from a file in /proc. A process that has ended has none.
func procMegabytes(pid int, file, key string) float64 {
	text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/%s", pid, file))
	_, rest, _ := strings.Cut(string(text), "\n"+key+":")
	var kilobytes float64
	_, _ = fmt.Sscan(rest, &kilobytes)
	return kilobytes * 1024 / 1e6
}
