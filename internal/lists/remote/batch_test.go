package remote

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/postern/postern/internal/lists/source"
	"github.com/postern/postern/internal/task"
)

// batchingOn returns a table whose first server has shown itself quick. A batch counts as one query.
func batchingOn(t *testing.T, fakes ...*fake) *Table[*fake] {
	fakes[0].delay = time.Millisecond
	table := tableOn(t, fakes...)
	table.Batch(func(ctx context.Context, f *fake, keys []string) ([][]string, error) {
		_, err := f.search(ctx, "")
		results := make([][]string, len(keys))
		for i, key := range keys {
			if key == badKey {
				return nil, KeyError{errors.New("bad")}
			}
			if f.now().finds(key) {
				results[i] = []string{"yes"}
			}
		}
		return results, err
	})
	expect(t.Context(), t, table, "first", "absent")
	fakes[0].change(func(s *state) { s.queries = 0 })
	return table
}

// expectTogether asks at once for each key in want, such as "a=found b=absent".
func expectTogether(t *testing.T, table source.Table, want string) {
	var running sync.WaitGroup
	for pair := range strings.FieldsSeq(want) {
		key, result, _ := strings.Cut(pair, "=")
		running.Go(func() { expect(t.Context(), t, table, key, result) })
		synctest.Wait()
	}
	running.Wait()
}

func TestLookupsThatWaitShareARoundTrip(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server := newFake("a", "c", "e", "g")
		local := batchingOn(t, server).LocalDomains()
		expectTogether(t, local, "a=found b=absent c=found d=absent")
		if got := server.now(); got.queries != 2 {
			t.Errorf("four keys took %d round trips", got.queries)
		}
		expectTogether(t, local, "e=found f=absent "+badKey+"=error g=found")
	})
}

func TestABatchTakesNoHitFromATableThatFindsEverything(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server := newFake()
		table := batchingOn(t, server)
		server.change(func(s *state) { s.finds = func(string) bool { return true } })
		expectTogether(t, table.LocalDomains(), "a=error b=error c=error")
		expectTogether(t, table, "a=found b=found c=found")
		expectTogether(t, table.LocalDomains(), "a=error b=error c=error")
	})
}

func TestABatchFailsOver(t *testing.T) {
	for _, outage := range []func(*state){func(s *state) { s.down = true }, func(s *state) { s.delay = forever }} {
		synctest.Test(t, func(t *testing.T) {
			first := newFake()
			table := batchingOn(t, first, newFake("a", "c"))
			first.change(outage)
			expectTogether(t, table.LocalDomains(), "a=found b=absent c=found")
		})
	}
}

func TestAServerThatTurnsSlowGetsAllConnections(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server := newFake()
		table := batchingOn(t, server)
		server.change(func(s *state) { s.delay = 10 * time.Millisecond })
		expect(t.Context(), t, table, "slow", "absent")
		var want strings.Builder
		for i := range maxConnections {
			fmt.Fprintf(&want, "%d=absent ", i)
		}
		expectTogether(t, table, want.String())
		if open := server.now().open; open != maxConnections {
			t.Errorf("%d connections were used", open)
		}
	})
}

func TestAPanicInADriverFailsOneKeyAndLeaksNoConnection(t *testing.T) {
	for _, servers := range []int{1, 2} {
		synctest.Test(t, func(t *testing.T) {
			defer task.LogTo(slog.New(slog.DiscardHandler))()
			server := &fake{state: state{finds: func(key string) bool {
				if key == "poison" {
					panic("in the driver")
				}
				return key == "a"
			}}}
			table := batchingOn(t, slices.Repeat([]*fake{server}, servers)...)
			expectTogether(t, table, "b=absent poison=error a=found")
			for range 2 * maxConnections {
				expect(t.Context(), t, table, "poison", "error")
			}
			expect(t.Context(), t, table, "c", "absent")
			table.Close()
			if open := server.now().open; open != 0 {
				t.Errorf("%d connections are still open", open)
			}
		})
	}
}
