package backlog

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"os"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/postern/postern/internal/task"
)

// These tests run on synctest's clock, where a sleep takes no time.

func start(t *testing.T, q *Queue[int]) (stop func() (log string)) {
	var log bytes.Buffer
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan struct{})
	go func() {
		defer close(done)
		q.Run(ctx, slog.New(slog.NewTextHandler(&log, nil)))
	}()
	return func() string {
		cancel()
		<-done
		synctest.Wait()
		return log.String()
	}
}

func TestRetriesKeepTheOrderAndRepeatNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var got []int
		q := New("test", func(_ context.Context, batch []int) (int, error) {
			if got = append(got, batch[0]); len(batch) > 1 {
				return 1, errors.New("broken")
			}
			return 0, nil
		})
		for i := range 4 {
			q.Add(i, 1)
		}
		stop := start(t, q)
		time.Sleep(time.Minute)
		log := stop()
		if !slices.Equal(got, []int{0, 1, 2, 3}) || q.Count() != (Count{Name: "test", Done: 4}) {
			t.Errorf("got %v, %+v", got, q.Count())
		}
		if strings.Count(log, "error=broken") != 1 || strings.Count(log, "works again") != 1 {
			t.Errorf("want the fault and its end once each:\n%s", log)
		}
	})
}

func TestAStuckHandlerCostsOnlyEntries(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		release := make(chan struct{})
		defer close(release)
		q := New("test", func(context.Context, []int) (int, error) {
			<-release
			return 0, nil
		})
		stop, began := start(t, q), time.Now()
		for i := range 10 {
			q.Add(i, maxBytes/4)
		}
		if q.Count() != (Count{Name: "test", Dropped: 6, Waiting: 4}) || time.Since(began) > 0 {
			t.Errorf("%+v after %v", q.Count(), time.Since(began))
		}
		time.Sleep(dropsEvery + time.Second)
		began = time.Now()
		log := stop()
		if !strings.Contains(log, "dropped=6 total=6") || !strings.Contains(log, "dropped=4 total=10") || time.Since(began) != flushTime {
			t.Errorf("stopped after %v:\n%s", time.Since(began), log)
		}
	})
}

func TestStoppingFlushes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q := New("test", func(ctx context.Context, _ []int) (int, error) {
			time.Sleep(time.Second)
			return 0, ctx.Err()
		})
		stop := start(t, q)
		for i := range 3 * maxBatch {
			q.Add(i, 1)
		}
		if log := stop(); q.Count().Done != 3*maxBatch || log != "" {
			t.Errorf("%+v\n%s", q.Count(), log)
		}
	})
}

func TestAppendFileFollowsARename(t *testing.T) {
	path := t.TempDir() + "/file"
	err := errors.Join(AppendFile(path, []byte("a")), AppendFile(path, []byte("b")), os.Rename(path, path+".1"), AppendFile(path, []byte("c")))
	old, _ := os.ReadFile(path + ".1")
	if current, _ := os.ReadFile(path); err != nil || string(old) != "ab" || string(current) != "c" {
		t.Errorf("the files hold %q and %q; %v", old, current, err)
	}
}

func TestAPanicCostsOneBatch(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		defer task.LogTo(slog.New(slog.DiscardHandler))()
		q := New("test", func(_ context.Context, batch []int) (int, error) { return 1 / batch[0], nil }).Paced(gather, 1)
		for _, n := range []int{1, 0, 2} {
			q.Add(n, 1)
		}
		stop := start(t, q)
		time.Sleep(time.Minute)
		log := stop()
		if q.Count() != (Count{Name: "test", Done: 2, Dropped: 1}) || !strings.Contains(log, "divide by zero") {
			t.Errorf("got %+v\n%s", q.Count(), log)
		}
	})
}
