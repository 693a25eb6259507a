package table

import (
	"cmp"
	"context"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/lists/source"
)

// fixture is a library with a folder and a Redis of its own.
type fixture struct {
	*Library
	t        testing.TB
	dir      string
	redis    *fakeRedis
	problems *tomlfile.Problems
}

func newFixture(t testing.TB) *fixture {
	f := &fixture{t: t, dir: t.TempDir(), redis: &fakeRedis{sets: map[string][]string{}, hashes: map[string]map[string]string{}}, problems: new(tomlfile.Problems)}
	f.Library = NewLibrary(Options{Dir: f.dir, Delimiters: "+", Types: []source.Type{source.Redis(f.redis)}}, f.problems)
	return f
}

// reload returns the library that SIGHUP would start.
func (f *fixture) reload() *fixture {
	next := &fixture{t: f.t, dir: f.dir, redis: f.redis, problems: new(tomlfile.Problems)}
	next.Library = NewLibrary(Options{Dir: f.dir, Delimiters: "+", Types: []source.Type{source.Redis(f.redis)}, Previous: f.Library}, next.problems)
	return next
}

func (f *fixture) path(name string) string { return filepath.Join(f.dir, name) }

func (f *fixture) must(err error) {
	f.t.Helper()
	if err != nil {
		f.t.Fatal(err)
	}
}

func (f *fixture) write(name, text string) {
	f.t.Helper()
	f.must(os.WriteFile(f.path(name), []byte(text), 0o600))
}

// errors returns the load errors, without the folder's name.
func (f *fixture) errors() string {
	if err := f.problems.Err(); err != nil {
		return strings.ReplaceAll(err.Error(), f.dir+"/", "")
	}
	return ""
}

func (f *fixture) wantErrors(want string) {
	f.t.Helper()
	if got := f.errors(); got != want {
		f.t.Errorf("errors:\n got %s\nwant %s", got, want)
	}
}

// rewrites loads the Map that a line of TOML gives.
func (f *fixture) rewrites(value string) *Map {
	var file struct {
		With tomlfile.Value `toml:"with"`
	}
	tomlfile.Parse(f.path("postern.toml"), []byte("with = "+value), &file, f.problems)
	return f.Map(file.With)
}

// list puts each text on a line of its own, from line 1.
func list(texts ...string) tomlfile.List {
	var l tomlfile.List
	for i, text := range texts {
		l = append(l, tomlfile.Entry{Text: text, Pos: tomlfile.Pos{File: "postern.toml", Line: i + 1}})
	}
	return l
}

// wantListed checks values that must match, and those after a "!" that must not.
func wantListed(t *testing.T, contains func(string) bool, values ...string) {
	t.Helper()
	for _, value := range values {
		value, absent := strings.CutPrefix(value, "!")
		if contains(value) == absent {
			t.Errorf("%q: listed is %v", value, absent)
		}
	}
}

type fakeRedis struct {
	mu     sync.Mutex
	sets   map[string][]string
	hashes map[string]map[string]string
	err    error
	delay  time.Duration // of each page
	pages  int
	stall  chan struct{} // if not nil, answers wait for it to close
}

func (r *fakeRedis) change(do func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	do()
}

func (r *fakeRedis) set(key string, members ...string) { r.change(func() { r.sets[key] = members }) }
func (r *fakeRedis) fail(err error)                    { r.change(func() { r.err = err }) }

const fakePageSize = 1000

func (r *fakeRedis) Page(ctx context.Context, key string, hash bool, cursor uint64) (page []string, next uint64, err error) {
	time.Sleep(r.delay)
	var stall chan struct{}
	r.change(func() { stall = r.stall })
	if stall != nil {
		select {
		case <-stall:
		case <-ctx.Done():
			return nil, 0, ctx.Err()
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.pages++
	if hash {
		for field, value := range r.hashes[key] {
			page = append(page, field, value)
		}
		return page, 0, r.err
	}
	page = r.sets[key][cursor:]
	if len(page) > fakePageSize {
		return slices.Clone(page[:fakePageSize]), cursor + fakePageSize, r.err
	}
	slices.Reverse(page) // Redis keeps no order
	return slices.Clone(page), 0, cmp.Or(r.err, ctx.Err())
}
