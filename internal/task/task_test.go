package task

import (
	"bytes"
	"context"
	"log/slog"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func logOf(t *testing.T) *bytes.Buffer {
	var log bytes.Buffer
	t.Cleanup(LogTo(slog.New(slog.NewTextHandler(&log, nil))))
	return &log
}

func planted() { panic("boom") }

type brittle struct{}

func (brittle) Close() error { panic("boom") }

func TestAPanicIsCountedAndLoggedWithItsStack(t *testing.T) {
	for name, run := range map[string]func(){
		"Go":      func() { Go("sweeping", planted) },
		"Guard":   Guard("sweeping", planted),
		"Closing": Closing(brittle{}),
	} {
		synctest.Test(t, func(t *testing.T) {
			log, before := logOf(t), Panics()
			run()
			synctest.Wait()
			for _, want := range []string{"level=ERROR", "task=", "panic=boom", "task_test.go"} {
				if !strings.Contains(log.String(), want) {
					t.Errorf("%s: the log lacks %s:\n%s", name, want, log)
				}
			}
			if Panics() != before+1 {
				t.Errorf("%s: counted %d", name, Panics()-before)
			}
		})
	}
}

func TestRestartSlowsDownAndSparesTheLog(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		log, began := logOf(t), time.Now()
		var starts []int
		Restart(t.Context(), "sweeping", func(context.Context) {
			starts = append(starts, int(time.Since(began).Seconds()))
			switch len(starts) {
			case 9: // a long, healthy run
				time.Sleep(100 * time.Second)
			case 10:
				return
			}
			planted()
		})
		if want := []int{0, 1, 3, 7, 15, 31, 63, 123, 183, 284}; !slices.Equal(starts, want) {
			t.Errorf("started at %v, want %v", starts, want)
		}
		if got := strings.Count(log.String(), "panic=boom"); got != 4 {
			t.Errorf("logged %d times, want once a minute at most", got)
		}
	})
}

func TestRestartEndsWithItsContext(t *testing.T) {
	logOf(t)
	ctx, stop := context.WithCancel(t.Context())
	runs := 0
	Restart(ctx, "sweeping", func(context.Context) {
		runs++
		stop()
		planted()
	})
	if runs != 1 {
		t.Errorf("ran %d times", runs)
	}
}

func TestEachKeepsItsLimitAndCarriesAPanicBack(t *testing.T) {
	for limit, want := range map[int]time.Duration{0: time.Second, 1: 6 * time.Second, 2: 3 * time.Second, 9: time.Second} {
		synctest.Test(t, func(t *testing.T) {
			logOf(t)
			began, before := time.Now(), Panics()
			var sum atomic.Int64
			err := Try("the caller", func() error {
				Each("dividing", []int64{1, 0, 2, 3, 4, 6}, limit, func(_ int, n int64) {
					time.Sleep(time.Second)
					sum.Add(12 / n)
				})
				return nil
			})
			if !Panicked(err) || sum.Load() != 27 || time.Since(began) != want || Panics() != before+1 {
				t.Errorf("limit %d: %v, sum %d, after %v, counted %d", limit, err, sum.Load(), time.Since(began), Panics()-before)
			}
		})
	}
}
