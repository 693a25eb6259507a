package table

import (
	"context"
	"slices"
	"sync/atomic"

	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/mail/address"
)

// Index finds the block that an address belongs to. The entries of all blocks
// are merged into one table, so a lookup costs the same for any number of them.
type Index struct {
	set
	literalBlocks []int // by key number
	merged        atomic.Pointer[merged]
}

// merged is a hash table over the keys of several sources, which it does not copy.
type merged struct {
	slots   slots
	forms   form
	sources []*entries
	winners []winner // by key number
}

// winner is the entry that gives a key its block.
type winner struct{ source, key, block uint32 }

// Match is the most specific entry for an address.
type Match struct {
	Block     int    // the place of its list among those given to Library.Index
	Entry     string // in its one spelling
	AnyDomain bool   // it is "*" or user@
}

// Index loads the match lists of some blocks. Where they share an entry, a
// source beats a literal, and the first of those wins. The same literal in
// two blocks is an error.
func (l *Library) Index(blocks []tomlfile.List) *Index {
	l.mu.Lock()
	defer l.mu.Unlock()
	x := &Index{set: set{kind: kindAddresses, delimiters: l.options.Delimiters}}
	var places []tomlfile.Pos // by key number
	for block, list := range blocks {
		for _, literal := range l.attach(&x.set, x, list, block) {
			item, ok := l.parseLiteral(kindAddresses, literal)
			if !ok {
				continue
			}
			if n, isNew := x.literals.add(item); isNew {
				x.literalBlocks, places = append(x.literalBlocks, block), append(places, literal.Pos)
			} else if x.literalBlocks[n] != block {
				l.problems.Addf(literal.Pos, "%s is already matched by the block at %s; only one block can apply", quote(literal.Text), places[n])
			}
		}
	}
	x.rebuild()
	return x
}

func (x *Index) rebuild() {
	count := 0
	for _, e := range x.in(View{}).parts {
		count += e.len()
	}
	m := &merged{winners: make([]winner, 0, count)}
	m.slots.fit(count)
	for _, in := range x.inputs {
		if e := in.feed.good[kindAddresses]; e != nil {
			m.take(e, func(int) int { return in.block })
		}
	}
	m.take(&x.literals, func(n int) int { return x.literalBlocks[n] })
	x.merged.Store(m)
	x.set.rebuild() // last, so that Err is not nil before the entries are there
}

// take adds the keys of e that no earlier source has.
func (m *merged) take(e *entries, blockOf func(n int) int) {
	source := len(m.sources)
	m.sources = append(m.sources, e)
	m.forms |= e.forms
	for n := range e.keys.len() {
		if _, isNew := m.slots.add(e.keys.at(n), len(m.winners), m.keyAt); isNew {
			m.winners = append(m.winners, winner{uint32(source), uint32(n), uint32(blockOf(n))})
		}
	}
}

func (m *merged) keyAt(n int) string {
	w := m.winners[n]
	return m.sources[w.source].keys.at(int(w.key))
}

// Find returns the most specific entry for a: its address, that without its
// tag, user@, its domain, the nearest .domain, and last "*".
func (x *Index) Find(ctx context.Context, a address.Address, scope Scope) (Match, bool, error) {
	if !x.live.Load().partial {
		match, found := x.lookup(a, form(scope))
		return match, found, nil
	}
	return x.Next(ctx, a, scope, nil)
}

// Next is Find among the blocks that have not been taken.
func (x *Index) Next(ctx context.Context, a address.Address, scope Scope, taken []int) (Match, bool, error) {
	blockOf := func(h hit) int {
		if h.entries == &x.literals {
			return x.literalBlocks[h.number]
		}
		return h.block
	}
	q := x.aboutAddress(a, scope)
	q.skip = func(h hit) bool { return slices.Contains(taken, blockOf(h)) }
	best, failures := x.live.Load().search(ctx, q)
	failures = slices.DeleteFunc(failures, func(f failure) bool { return slices.Contains(taken, f.block) })
	if best == nil {
		return Match{}, false, firstError(failures)
	}
	match := Match{Block: blockOf(*best), Entry: best.key, AnyDomain: best.form&formsAnyDomain != 0}
	// A better entry in the same block would change nothing.
	failures = slices.DeleteFunc(failures, func(f failure) bool { return f.block == match.Block })
	if len(failures) > 0 {
		return Match{}, false, firstError(failures)
	}
	return match, true, nil
}

// lookup is Find among the entries in memory.
func (x *Index) lookup(a address.Address, skip form) (Match, bool) {
	m := x.merged.Load()
	var match Match
	found := tryAddress(a, x.delimiters, func(c candidate) bool {
		if m.forms&c.form&^skip == 0 {
			return false
		}
		n, ok := m.slots.find(c, m.keyAt)
		if ok {
			match = Match{Block: int(m.winners[n].block), Entry: m.keyAt(n), AnyDomain: c.form&formsAnyDomain != 0}
		}
		return ok
	})
	return match, found
}
