package remote

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/postern/postern/internal/lists/source"
	"github.com/postern/postern/internal/lists/tablefile"
)

// fake is a server on synctest's clock, so that limits in time can be tested exactly.
type fake struct {
	mu sync.Mutex
	state
}

type state struct {
	finds         func(key string) bool
	delay         time.Duration
	down          bool
	queries, open int
}

const (
	forever = 1000 * time.Hour
	badKey  = "bad"
)

func newFake(keys ...string) *fake {
	return &fake{state: state{finds: func(key string) bool { return strings.Contains(" "+strings.Join(keys, " ")+" ", " "+key+" ") }}}
}

func (f *fake) change(change func(*state)) state {
	f.mu.Lock()
	defer f.mu.Unlock()
	change(&f.state)
	return f.state
}

func (f *fake) now() state { return f.change(func(*state) {}) }

func (f *fake) Close() error {
	f.change(func(s *state) { s.open-- })
	return nil
}

func (f *fake) search(ctx context.Context, key string) ([]string, error) {
	s := f.change(func(s *state) { s.queries++ })
	select {
	case <-ctx.Done():
		return nil, ctx.Err()
	case <-time.After(s.delay):
	}
	switch {
	case s.down:
		return nil, errors.New("down")
	case key == badKey:
		return nil, KeyError{errors.New("bad")}
	case s.finds(key):
		return []string{"yes"}, nil
	}
	return nil, nil
}

func tableOn(t *testing.T, fakes ...*fake) *Table[*fake] {
	var hosts []Server[*fake]
	for i, f := range fakes {
		hosts = append(hosts, Server[*fake]{fmt.Sprint("host", i), func(context.Context) (*fake, error) {
			f.change(func(s *state) { s.open++ })
			return f, nil
		}})
	}
	t.Cleanup(func() { time.Sleep(flightLimit) })
	return NewTable(hosts, tablefile.Plain(), func(key string) Search[*fake] {
		return func(ctx context.Context, f *fake) ([]string, error) { return f.search(ctx, key) }
	})
}

func expect(ctx context.Context, t *testing.T, table source.Table, key, want string) {
	t.Helper()
	_, found, err := table.Lookup(ctx, key)
	got := "absent"
	if err != nil {
		got = "error"
	} else if found {
		got = "found"
	}
	if got != want {
		t.Errorf("%s: got %s (%v), want %s", key, got, err, want)
	}
}

func TestAChangeShowsWithinFiveSeconds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server := newFake("old")
		table := tableOn(t, server)
		for range 10 {
			expect(t.Context(), t, table, "OLD", "found")
			expect(t.Context(), t, table, "new", "absent")
		}
		if got := server.change(func(s *state) { s.finds = newFake("new").finds }); got.queries != 2 {
			t.Errorf("two keys took %d queries", got.queries)
		}
		time.Sleep(4 * time.Second)
		expect(t.Context(), t, table, "old", "absent")
		expect(t.Context(), t, table, "new", "found")
	})
}

func TestOnlyAKeyFoundInTheLastHourOutlastsAnOutage(t *testing.T) {
	for name, outage := range map[string]func(*state){"down": func(s *state) { s.down = true }, "hung": func(s *state) { s.delay = forever }} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				server := newFake("kept", "deleted", "unasked")
				table := tableOn(t, server)
				expect(t.Context(), t, table, "kept", "found")
				expect(t.Context(), t, table, "deleted", "found")
				server.change(func(s *state) { s.finds = newFake("kept", "unasked").finds })
				time.Sleep(freshFor)
				expect(t.Context(), t, table, "deleted", "absent")

				sound := server.now()
				server.change(outage)
				time.Sleep(59 * time.Minute)
				expect(t.Context(), t, table, "kept", "found")
				expect(t.Context(), t, table, "deleted", "error")
				expect(t.Context(), t, table, "unasked", "error")
				time.Sleep(time.Minute)
				expect(t.Context(), t, table, "kept", "error")

				server.change(func(s *state) { *s = sound })
				time.Sleep(flightLimit)
				expect(t.Context(), t, table, "unasked", "found")
				if table.Fault() != nil {
					t.Errorf("the fault is still %v", table.Fault())
				}
			})
		})
	}
}

func TestARecipientWaitsLessThanTwoSeconds(t *testing.T) {
	for _, delay := range []time.Duration{200 * time.Millisecond, time.Second, 3 * time.Second, forever} {
		synctest.Test(t, func(t *testing.T) {
			ctx, began := source.WithPatience(t.Context()), time.Now()
			var last error
			for range 3 {
				server := newFake()
				server.delay = delay
				table := tableOn(t, server)
				for _, key := range []string{"ann+tag@example.org", "ann@example.org", "@example.org", "example.org"} {
					_, _, last = table.Lookup(ctx, key)
				}
			}
			if took := time.Since(began); took >= 2*time.Second || last == nil {
				t.Errorf("with answers after %v, the lookups took %v and ended in %v", delay, took, last)
			}
		})
	}
}

func TestAHungServerLeavesTimeForAnother(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		hung, sound := newFake("known"), newFake("known")
		first, second := tableOn(t, hung), tableOn(t, sound)
		expect(t.Context(), t, first, "known", "found")
		hung.change(func(s *state) { s.delay = forever })
		sound.delay = 50 * time.Millisecond
		time.Sleep(freshFor)
		ctx := source.WithPatience(t.Context())
		for _, key := range []string{"a", "b", "c"} {
			expect(ctx, t, first, key, "error")
		}
		expect(ctx, t, first, "known", "found")
		expect(ctx, t, second, "known", "found")
	})
}

func TestEqualLookupsAreMergedAndConnectionsBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server := newFake()
		server.delay = 10 * time.Millisecond
		table := tableOn(t, server)
		var running sync.WaitGroup
		for i := range 1000 {
			running.Go(func() { expect(t.Context(), t, table, fmt.Sprint(i%50), "absent") })
		}
		running.Wait()
		if got := server.now(); got.queries != 50 || got.open != maxConnections {
			t.Errorf("50 keys took %d queries and %d connections", got.queries, got.open)
		}
		time.Sleep(idleLimit + time.Second)
		if open := server.now().open; open != 0 {
			t.Errorf("%d connections are open after a quiet minute", open)
		}
		expect(t.Context(), t, table, "before closing", "absent")
		table.Close()
		expect(t.Context(), t, table, "after closing", "absent")
		if open := server.now().open; open != 0 {
			t.Errorf("%d connections are open after Close", open)
		}
	})
}

func TestTheServerThatAnswersIsAskedFirstFromThenOn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		hung, down, sound := newFake(), newFake(), newFake("a", "b")
		hung.delay, down.down = forever, true
		table := tableOn(t, hung, down, sound)
		expect(t.Context(), t, table, "a", "found")
		expect(t.Context(), t, table, "b", "found")
		if hung.now().queries != 1 || down.now().queries != 1 {
			t.Errorf("the failed servers were asked %d and %d times", hung.now().queries, down.now().queries)
		}
		if got := fmt.Sprint(table.Check(t.Context())); got != "[host0: no answer in time host1: down]" {
			t.Errorf("Check gives %s", got)
		}
	})
}

func TestRandomKeysAreBoundedAndPushOutNoFoundKey(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server := newFake("known")
		table := tableOn(t, server)
		expect(t.Context(), t, table, "known", "found")
		long := strings.Repeat("x", 1000)
		for i := range 3 * absentBytes / len(long) {
			expect(t.Context(), t, table, fmt.Sprint(i, long), "absent")
		}
		table.cache.absent.CleanUp()
		if kept := table.cache.absent.EstimatedSize() * len(long); kept > absentBytes || len(table.cache.flights) > 0 {
			t.Errorf("%d bytes of keys and %d flights are kept", kept, len(table.cache.flights))
		}
		server.change(func(s *state) { s.down = true })
		time.Sleep(time.Minute)
		expect(t.Context(), t, table, "known", "found")
	})
}

func TestLocalDomainsNeverTakesAHitFromATableThatFindsEverything(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server := newFake("ours.test")
		table := tableOn(t, server)
		local := table.LocalDomains()
		expect(t.Context(), t, local, "ours.test", "found")
		sound := server.now()
		server.change(func(s *state) { s.finds = func(string) bool { return true } })
		for range 3 { // the first comes at the very moment of a check that passed
			expect(t.Context(), t, table, "theirs.test", "found")
			expect(t.Context(), t, local, "theirs.test", "error")
			expect(t.Context(), t, local, "ours.test", "found")
			if !isMatchAll(table.Fault()) {
				t.Errorf("the fault is %v", table.Fault())
			}
			time.Sleep(freshFor)
		}
		server.change(func(s *state) { *s = sound })
		expect(t.Context(), t, local, "theirs.test", "absent")
	})
}
