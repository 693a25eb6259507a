// Package remote is what SQL and LDAP tables share: connection pools, failover,
// a bounded cache, the merging of equal lookups, and the limits on waiting. A
// kind of table adds how to connect, and how to search over one connection.
//
// A lookup goes from Table through the cache to the servers, and from there to
// one pool. The query runs apart from the mail that waits for it, so the mail can
// be answered in time whatever a driver or a server does.
package remote

import (
	"context"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"
	"unicode/utf8"

	"github.com/postern/postern/internal/lists/source"
	"github.com/postern/postern/internal/lists/tablefile"
	"github.com/postern/postern/internal/task"
)

// MaxResults bounds the memory that a query without a condition can take.
const MaxResults = 100_000

// ErrTooManyResults is for a Search that has passed MaxResults.
var ErrTooManyResults = KeyError{fmt.Errorf("there are more than %d results", MaxResults)}

const lookupTask = "asking a table"

// probeKey has every part that a template can ask for.
const probeKey = "postern-check@h.g.f.e.d.c.b.a.invalid"

// Table is a source.Remote over connections of type C.
type Table[C io.Closer] struct {
	servers servers[C]
	cache   *cache
	format  *tablefile.Format
	search  func(key string) Search[C]
	local   *localDomains[C]
	batcher batcher[C]

	mu     sync.Mutex
	probes map[string]Search[C] // what Check runs, by query
}

// NewTable connects to nothing yet. search is given only keys that format admits.
func NewTable[C io.Closer](hosts []Server[C], format *tablefile.Format, search func(key string) Search[C]) *Table[C] {
	t := &Table[C]{format: format, search: search, probes: map[string]Search[C]{"": search(probeKey)}}
	for _, host := range hosts {
		t.servers.pools = append(t.servers.pools, newPool(host))
	}
	t.cache = newCache(fmt.Errorf("%s: %w", t.servers.names(), errNoAnswer))
	t.local = &localDomains[C]{table: t, madeUp: source.MadeUpDomain("com"), turn: make(chan struct{}, 1)}
	t.batcher.table, t.batcher.wake = t, make(chan struct{})
	return t
}

// Batch lets lookups that wait together share a round trip. It must be called before the first.
func (t *Table[C]) Batch(search SearchAll[C]) { t.batcher.search = search }

// Lookup answers as postmap -q does.
func (t *Table[C]) Lookup(ctx context.Context, key string) (string, bool, error) {
	return t.lookup(ctx, "", key)
}

func (t *Table[C]) lookup(ctx context.Context, query, key string) (string, bool, error) {
	if !isText(key) {
		return "", false, nil
	}
	q := question{query, tablefile.Fold(key)}
	if value, ok := t.cache.fresh(q); ok {
		return value, value != "", nil
	}
	admitted, err := t.format.Admits(q.key)
	if !admitted || err != nil {
		return "", false, err
	}
	return t.cache.ask(ctx, q, t.launch)
}

func (t *Table[C]) launch(f *flight) {
	batched := t.batcher.add(f)
	if !batched {
		t.flyAlone(f)
	}
}

func (t *Table[C]) flyAlone(f *flight) {
	if f.query == localQuery {
		t.cache.fly(f, t.local.fetch)
	} else {
		t.cache.fly(f, t.fetch)
	}
}

// isText is false for what no database can hold, and so none is asked for.
func isText(value string) bool { return utf8.ValidString(value) && !strings.Contains(value, "\x00") }

func (t *Table[C]) fetch(ctx context.Context, key string) (string, error) {
	began := time.Now()
	value, err := t.answer(ctx, t.format, key, t.search(key))
	t.batcher.note(time.Since(began), err)
	return value, err
}

func (t *Table[C]) answer(ctx context.Context, format *tablefile.Format, key string, search Search[C]) (string, error) {
	results, err := t.servers.run(ctx, search)
	if err != nil {
		return "", err
	}
	value, err := format.Join(key, results)
	if err != nil {
		return "", KeyError{err}
	}
	return value, nil
}

// Ask is Lookup for another query than the table file's. The query's text and the
// values together must determine the search.
func (t *Table[C]) Ask(ctx context.Context, query string, values []string, search Search[C]) (string, bool, error) {
	if slices.ContainsFunc(values, func(value string) bool { return !isText(value) }) {
		return "", false, nil
	}
	q := question{query, strings.Join(values, "\x00")}
	if value, ok := t.cache.fresh(q); ok {
		return value, value != "", nil
	}
	fetch := func(ctx context.Context, _ string) (string, error) {
		return t.answer(ctx, tablefile.Plain(), "", search)
	}
	return t.cache.ask(ctx, q, func(f *flight) { t.cache.fly(f, fetch) })
}

// AlsoCheck has Check run a search for another query, with values that find nothing.
func (t *Table[C]) AlsoCheck(query string, search Search[C]) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.probes[query] = search
}

// LocalDomains implements source.Remote.
func (t *Table[C]) LocalDomains() source.Table { return t.local }

// Check implements source.Remote.
func (t *Table[C]) Check(ctx context.Context) []error {
	ctx, cancel := context.WithTimeout(ctx, flightLimit)
	defer cancel()
	t.mu.Lock()
	probes := maps.Clone(t.probes)
	t.mu.Unlock()
	errs := make([]error, len(t.servers.pools))
	task.Each(lookupTask, t.servers.pools, 0, func(i int, p *pool[C]) {
		for _, query := range slices.Sorted(maps.Keys(probes)) {
			_, errs[i] = p.run(ctx, probes[query])
			if isFault(errs[i]) {
				return
			}
		}
	})
	return slices.DeleteFunc(errs, func(err error) bool { return !isFault(err) })
}

// Fault implements source.Remote.
func (t *Table[C]) Fault() error {
	fault := t.cache.lastFault()
	if fault == nil {
		return nil
	}
	probe := func(ctx context.Context, key string) (string, error) {
		if isMatchAll(fault) {
			return "", t.local.vouch(ctx)
		}
		return t.fetch(ctx, key)
	}
	t.cache.start(question{"probe", probeKey}, func(f *flight) { t.cache.fly(f, probe) })
	if isMatchAll(fault) {
		return fault
	}
	return source.Outage{Err: fault}
}

// Close implements source.Remote.
func (t *Table[C]) Close() {
	for _, p := range t.servers.pools {
		p.close()
	}
}
