// Package table holds the lists of a policy, and keeps them current.
//
// A list is made of literals and sources (see package source). A Library reads
// each source once, gives every entry one spelling, and puts it in a hash table
// or, for networks, a trie. A lookup spells its value in the same way and tries
// the few entries that could match it, so it costs the same however long the
// list is, and takes no lock. A source that cannot be read whole is asked for
// those few entries instead.
//
// The daemon calls Refresh once a second. A source that has changed is parsed
// aside, shown to the guards, and only then put in force. If it is missing,
// faulty, cut short or refused by a guard, its last good copy stays.
package table

import (
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/lists/source"
)

// Options says where a library's lists come from, and what some of them are for.
type Options struct {
	Dir        string        // where relative paths start
	Delimiters string        // the characters that begin an address's tag
	Types      []source.Type // the kinds of source besides file:

	// Trusted are the items of the lists that grant relay or trust. A guard must
	// be able to read those whole, so any other source is an error there.
	Trusted tomlfile.List
	// Essential are the items of the lists whose emptiness would lose mail. Such a
	// list takes a source that is absent at the start for one that is not loaded.
	Essential tomlfile.List
	// Local are the items of local_domains. A table among them must not find every domain.
	Local tomlfile.List
	// Accepting and Refusing are the items of the selectors of rules that do so.
	// There, a line of a Postfix table that says otherwise is an exception.
	Accepting, Refusing tomlfile.List
	// Filled are the names of the sources that rules add to. They may be absent.
	Filled []string

	Log *slog.Logger // for rows that cannot be used; it may be nil

	// Previous is the library that this one replaces. It lends the sources that
	// have not changed, and the last good copy of those that have vanished.
	Previous *Library
}

// Library is the lists of one configuration. Its constructors never return nil:
// they add their errors to the Problems given to NewLibrary. The library and its
// lists are safe for concurrent use.
type Library struct {
	options  Options
	problems *tomlfile.Problems
	changes  atomic.Uint64

	asksServers atomic.Bool

	mu        sync.Mutex
	feeds     []*feed // in the order they were named
	byID      map[feedID]*feed
	inherited map[feedID]version
	guards    []func(View) error
}

// NewLibrary returns a library without lists, which reports load errors to p.
func NewLibrary(o Options, p *tomlfile.Problems) *Library {
	l := &Library{options: o, problems: p, byID: map[feedID]*feed{}, inherited: map[feedID]version{}}
	l.options.Types = append([]source.Type{source.File(o.Dir)}, o.Types...)
	l.options.Previous = nil // or no library would ever be freed
	if o.Previous != nil {
		o.Previous.mu.Lock()
		defer o.Previous.mu.Unlock()
		for _, f := range o.Previous.feeds {
			l.inherited[f.feedID] = f.good
		}
	}
	return l
}

// NamesSource reports whether an item of a list is a source, and not a literal.
func (l *Library) NamesSource(item tomlfile.Entry) bool {
	_, _, found := l.typeOf(item)
	return found
}

func (l *Library) typeOf(item tomlfile.Entry) (t source.Type, spec string, found bool) {
	for _, t := range l.options.Types {
		if spec, ok := strings.CutPrefix(withoutProxy(item.Text), t.Prefix); ok {
			return t, trim(spec), true
		}
	}
	return source.Type{}, "", false
}

// withoutProxy drops the prefix with which Postfix shares a table among its processes.
func withoutProxy(text string) string { return strings.TrimPrefix(trim(text), "proxy:") }

// attach loads the sources that list names into s, which u is built on, and
// returns the literals.
func (l *Library) attach(s *set, u user, list tomlfile.List, block int) (literals tomlfile.List) {
	for _, item := range list {
		if !l.NamesSource(item) {
			literals = append(literals, tomlfile.Entry{Text: trim(item.Text), Pos: item.Pos})
			continue
		}
		f := l.feedOf(item, s.kind)
		if f == nil {
			continue
		}
		at := slices.IndexFunc(s.inputs, func(in input) bool { return in.feed == f })
		if at < 0 {
			l.load(f, s.kind)
			at, s.inputs, f.users = len(s.inputs), append(s.inputs, input{feed: f, block: block, purpose: l.purposeOf(item)}), append(f.users, u)
		}
		if slices.Contains(l.options.Essential, item) {
			s.inputs[at].essential, f.essential = true, true
		}
		if slices.Contains(l.options.Local, item) {
			s.inputs[at].local = true
			l.useAsLocal(f, item)
		}
	}
	return literals
}

func (l *Library) useAsLocal(f *feed, item tomlfile.Entry) {
	if f.local {
		return
	}
	f.local = true
	if err := f.good.tryMadeUpDomains(); err != nil {
		l.problems.Addf(item.Pos, "%s: %v", f.name, err)
	}
}

// feedOf returns nil, with a problem, if item cannot be a source of its list.
func (l *Library) feedOf(item tomlfile.Entry, k kind) *feed {
	t, spec, _ := l.typeOf(item)
	if t.Access != source.Whole && slices.Contains(l.options.Trusted, item) {
		l.problems.Addf(item.Pos, "%s cannot be in a list that grants relay or trust, because it cannot be read whole and checked", quote(item.Text))
		return nil
	}
	if t.NoTrust && slices.Contains(l.options.Trusted, item) {
		l.problems.Addf(item.Pos, "%s cannot be in a list that grants relay or trust, because it is for rules to fill; use a file", quote(item.Text))
		return nil
	}
	return l.feedOfType(t, spec, item.Pos, k)
}

func (l *Library) feedOfType(t source.Type, spec string, at tomlfile.Pos, k kind) *feed {
	from, err := t.New(spec, k.twoColumns())
	if err != nil {
		l.problems.Addf(at, "%v", err)
		return nil
	}
	if t.Access == source.ByKey {
		l.asksServers.Store(true)
	}
	id := feedID{from.Name(), k.twoColumns()}
	if l.byID[id] == nil {
		l.byID[id] = &feed{feedID: id, source: from, access: t.Access, named: at, filled: slices.Contains(l.options.Filled, id.name)}
		l.feeds = append(l.feeds, l.byID[id])
	}
	return l.byID[id]
}

func (l *Library) load(f *feed, k kind) {
	if slices.Contains(f.kinds, k) {
		return
	}
	f.kinds, f.good[k], f.offered = append(f.kinds, k), f.good.as(k), nil
	f.judged = 0 // so that a copy that was on offer is parsed as this kind too
	if f.good[k] == nil {
		inherited := l.inherited[f.feedID]
		addProblems(l.problems, f.load(k, inherited.as(k)))
	}
}

// AbsentSources warns of the sources that are absent, and are taken for empty
// lists since there is no good copy to keep. Essential ones are Faults instead.
func (l *Library) AbsentSources() []tomlfile.Problem {
	l.mu.Lock()
	defer l.mu.Unlock()
	var warnings tomlfile.Problems
	for _, f := range l.feeds {
		if err := f.absent(); err != nil && !f.essential {
			warnings.Addf(f.named, "%s: %v", f.name, err)
		}
	}
	return warnings.List()
}
