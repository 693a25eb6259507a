package table

import (
	"context"
	"iter"
	"slices"
	"time"

	"github.com/postern/postern/internal/task"
)

// patience is how long Refresh waits for servers. Later answers are taken up by a later call.
const patience = 250 * time.Millisecond

// Change is news of a source.
type Change struct {
	Source  string // its prefix and what follows
	Entries int    // how many are now in force
	Err     error  // why the last good copy stays; nil when the source is current
	// AtServer is true if Err is instead why a table's lookups fail.
	AtServer bool
}

// View is the lists as they would be with a change that no reader has yet seen.
// It is good only within the guard that was given it.
type View struct{ changed map[*feed]*version }

// Set is any list of a library.
type Set interface {
	Empty() bool
	Err() error
	in(View) contents
}

// Empty reports whether s would have no entry.
func (v View) Empty(s Set) bool { return s.in(v).empty() }

// CoversFamily is Networks.CoversFamily after the change.
func (v View) CoversFamily(n *Networks) bool { return n.in(v).coversFamily() }

// Overlaps is Networks.Overlaps after the change.
func (v View) Overlaps(a, b *Networks) bool { return a.in(v).overlaps(b.in(v).parts) }

// Targets yields each address and template that m would hold.
func (v View) Targets(m *Map) iter.Seq[string] {
	return func(yield func(string) bool) {
		for _, e := range m.in(v).parts {
			for _, targets := range e.targets {
				for _, target := range targets {
					if !yield(target) {
						return
					}
				}
			}
		}
	}
}

func (v View) entries(f *feed, k kind) *entries {
	if next := v.changed[f]; next != nil {
		return next[k]
	}
	return f.good[k]
}

// Guard keeps out every later change with which guard fails, and returns what it
// says of the lists as they are. A guard must ask its View, not the lists, and
// must not call the library.
func (l *Library) Guard(guard func(View) error) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.guards = append(l.guards, guard)
	return guard(View{})
}

// Refresh puts in force the sources that have changed. It is meant to be called
// once a second. It returns each new copy, each new fault, and each recovery, once.
func (l *Library) Refresh(ctx context.Context) []Change {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.inherited = nil // loading is over: let the old library's lists go

	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	offered := false
	for _, f := range l.feeds {
		offered = f.poll(ctx) || offered
	}
	var taken map[*feed]*version
	if offered {
		taken = l.takeOffers()
	}

	var changes []Change
	for _, f := range l.feeds {
		change := f.change()
		if fault := faultKey(change.Err); taken[f] != nil || fault != f.reported {
			f.reported = fault
			changes = append(changes, change)
		}
	}
	return changes
}

// takeOffers puts in force the versions that the guards allow, and returns them.
// Those refused stay on offer, since a change to another list may cure them.
func (l *Library) takeOffers() map[*feed]*version {
	allowed := l.allowedOffers()
	if len(allowed) == 0 {
		return nil
	}
	// Before and after, for a reader who asks while the lists are being swapped.
	l.changes.Add(1)
	defer l.changes.Add(1)
	users := map[user]bool{}
	for f, next := range allowed {
		f.good.close()
		f.good, f.offered, f.fault = *next, nil, nil
		for _, u := range f.users {
			users[u] = true
		}
	}
	for u := range users {
		u.rebuild()
	}
	return allowed
}

// allowedOffers tries all offers at once, as when an entry moves from one file
// to another, and then one by one, so that a bad one holds back no other.
func (l *Library) allowedOffers() map[*feed]*version {
	var waiting []*feed
	view := View{changed: map[*feed]*version{}}
	for _, f := range l.feeds {
		if f.offered != nil {
			waiting = append(waiting, f)
			view.changed[f] = f.offered
		}
	}
	if l.check(view) == nil {
		return view.changed
	}
	clear(view.changed)
	for before := 0; before != len(waiting); {
		before = len(waiting)
		waiting = slices.DeleteFunc(waiting, func(f *feed) bool {
			view.changed[f] = f.offered
			if f.fault = l.check(view); f.fault != nil {
				delete(view.changed, f)
			}
			return f.fault == nil
		})
	}
	return view.changed
}

func (l *Library) check(v View) (err error) {
	defer task.Recover("guarding a list", &err)
	for _, guard := range l.guards {
		if err := guard(v); err != nil {
			return err
		}
	}
	return nil
}

// Version changes whenever Refresh puts a new copy in force. It takes no lock.
func (l *Library) Version() uint64 { return l.changes.Load() }

// Faults returns the sources that are not current, each with the reason.
func (l *Library) Faults() []Change {
	l.mu.Lock()
	defer l.mu.Unlock()
	var faults []Change
	for _, f := range l.feeds {
		if change := f.change(); change.Err != nil {
			faults = append(faults, change)
		}
	}
	return faults
}

// Stale names the sources whose last good copy is in force, or that have none.
func (l *Library) Stale() []string {
	var names []string
	for _, fault := range l.Faults() {
		names = append(names, fault.Source)
	}
	return names
}
