package opener_test

import (
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/postern/postern/internal/state"
	"github.com/postern/postern/internal/testkit/proctest"
	"github.com/postern/postern/internal/testkit/redistest"
	"github.com/postern/postern/internal/testkit/statetest"
)

var unlimited = state.Limit{Max: 1 << 40, Per: day}

// load is four clients that take from one counter until stop is called.
type load struct {
	t             *testing.T
	taken, failed atomic.Int64
	stop          func()
}

func startLoad(t *testing.T, s state.Store) *load {
	var stopped atomic.Bool
	var wg sync.WaitGroup
	l := &load{t: t, stop: func() { stopped.Store(true); wg.Wait() }}
	t.Cleanup(l.stop)
	for range 4 {
		wg.Go(func() {
			for pace := time.Tick(2 * time.Millisecond); !stopped.Load(); <-pace {
				if usage, err := s.Take(t.Context(), t0, ann, unlimited, 1); err != nil {
					l.failed.Add(1)
				} else if usage.Allowed {
					l.taken.Add(1)
				} else {
					t.Error("a fault was given as a refusal")
				}
			}
		})
	}
	return l
}

func (l *load) waitForMore(what string, count *atomic.Int64) {
	l.t.Helper()
	goal := count.Load() + 20
	proctest.WaitFor(l.t, what, func() bool { return count.Load() >= goal })
}

func TestRedisStopsAndStartsUnderLoad(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	s := statetest.Open(t, server.URL())
	l := startLoad(t, s)
	for _, end := range []func(){server.Stop, server.Kill} {
		l.waitForMore("takes", &l.taken)
		end()
		l.waitForMore("errors", &l.failed)
		server.Restart()
	}
	l.waitForMore("takes", &l.taken)
	l.stop()
	usage, err := s.Peek(t.Context(), t0, ann, unlimited, 0)
	must(t, err)
	// Each client may have lost one answer at each stop.
	if extra := usage.Used - l.taken.Load(); extra < 0 || extra > 8 {
		t.Errorf("%d were allowed, and %d are counted", l.taken.Load(), usage.Used)
	}
}

func TestSentinelFailsOverUnderLoad(t *testing.T) {
	t.Parallel()
	group := redistest.StartGroup(t)
	s := statetest.Open(t, group.URL())
	l := startLoad(t, s)
	l.waitForMore("takes", &l.taken)
	replicated := l.taken.Load()
	group.WaitReplicated()
	group.Master.Kill()
	l.waitForMore("errors", &l.failed)
	l.waitForMore("takes on the new master", &l.taken)
	l.stop()
	if usage, err := s.Peek(t.Context(), t0, ann, unlimited, 0); err != nil || usage.Used <= replicated {
		t.Errorf("%d were replicated, and %d are counted (%v)", replicated, usage.Used, err)
	}
}

func TestHungOrFullRedisFailsThenRecovers(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	s, admin := statetest.Open(t, server.URL()), server.Client()
	got(s.Take(t.Context(), t0, ann, perHour, 1)).is(t, allowed(1))

	must(t, admin.ConfigSet(t.Context(), "maxmemory", "1").Err())
	got(s.Take(t.Context(), t0, ann, perHour, 1)).fails(t, server.Addr, "OOM")
	must(t, admin.ConfigSet(t.Context(), "maxmemory", "0").Err())

	server.Suspend()
	proctest.WaitFor(t, "a timeout", func() bool {
		_, err := s.Peek(t.Context(), t0, ann, perHour, 1)
		return err != nil
	})
	server.Resume()
	got(s.Take(t.Context(), t0, ann, perHour, 1)).is(t, allowed(2))
}

func TestRedisIsNotTouchedUntilAChange(t *testing.T) {
	server := redistest.Start(t)
	admin := server.Client()
	connections := func() string { return admin.InfoMap(t.Context(), "stats").Item("Stats", "total_connections_received") }
	before := connections()
	must(t, statetest.Open(t, server.URL()).Close())
	got(connections(), nil).is(t, before)

	got(statetest.OpenReadOnly(t, server.URL()).Take(t.Context(), t0, ann, perHour, 1)).is(t, allowed(1))
	got(admin.DBSize(t.Context()).Result()).is(t, 0)
}

func TestRedisDropsEntriesByItself(t *testing.T) {
	server := redistest.Start(t)
	got(statetest.Open(t, server.URL()).Take(t.Context(), t0, ann, perHour, 1)).is(t, allowed(1))
	ttl, err := server.Client().TTL(t.Context(), "postern:counter:per login:ann").Result()
	got(ttl.Round(10*time.Minute), err).is(t, time.Hour)
}

func TestNewerFormatInRedisIsRefused(t *testing.T) {
	server := redistest.Start(t)
	s, admin := statetest.Open(t, server.URL()), server.Client()
	must(t, admin.Set(t.Context(), "postern:version", "2", 0).Err())
	for _, err := range []error{
		got(s.Take(t.Context(), t0, ann, perHour, 1)).err,
		got(s.Peek(t.Context(), t0, ann, perHour, 1)).err,
		got(s.Keys(t.Context(), t0, "s")).err,
		s.Put(t.Context(), t0, "s", "k", nil, time.Hour),
	} {
		if !errors.Is(err, state.ErrNewerFormat) {
			t.Errorf("got %v", err)
		}
	}
	got(admin.DBSize(t.Context()).Result()).is(t, 1)
	got(admin.Get(t.Context(), "postern:version").Result()).is(t, "2")
}
