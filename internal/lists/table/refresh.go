package table

import (
	"context"
	"iter"
	"maps"
	"slices"
)

// Change is news of a file or a Redis key.
type Change struct {
	Source  string // file:PATH or redis:KEY
	Entries int    // how many are now in force
	Err     error  // why the last good copy stays; nil when the source is current
}

// View is the lists as they would be with a change that no reader has yet seen.
// It is good only within the guard that was given it.
type View struct{ changed map[*source]*version }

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

func (v View) entries(s *source, k kind) *entries {
	if next := v.changed[s]; next != nil {
		return next[k]
	}
	return s.good[k]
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
// once a second, and takes a file only when three calls in a row have found it
// the same. It returns each new copy, each new fault, and each recovery, once.
func (l *Library) Refresh(ctx context.Context) []Change {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.inherited = nil // loading is over: let the old library's lists go

	offered := false
	for _, s := range l.sources {
		if s.path == "" {
			s.askRedis(ctx, l.redis)
		} else if s.pollFile() {
			offered = true
		}
	}
	taken := map[*source]*version{}
	if offered {
		maps.Copy(taken, l.takeOffers())
	}
	if l.awaitRedis(ctx) {
		maps.Copy(taken, l.takeOffers())
	}

	var changes []Change
	for _, s := range l.sources {
		if fault := s.faultKey(); taken[s] != nil || fault != s.reported {
			s.reported = fault
			changes = append(changes, s.change())
		}
	}
	return changes
}

func (l *Library) awaitRedis(ctx context.Context) (offered bool) {
	ctx, cancel := context.WithTimeout(ctx, redisPatience)
	defer cancel()
	for _, s := range l.sources {
		if s.path == "" && s.pollRedis(ctx) {
			offered = true
		}
	}
	return offered
}

// takeOffers puts in force the versions that the guards allow, and returns them.
// Those refused stay on offer, since a change to another list may cure them.
func (l *Library) takeOffers() map[*source]*version {
	allowed := l.allowedOffers()
	if len(allowed) == 0 {
		return nil
	}
	// Before and after, for a reader who asks while the lists are being swapped.
	l.changes.Add(1)
	defer l.changes.Add(1)
	users := map[user]bool{}
	for s, next := range allowed {
		s.good, s.offered, s.fault = *next, nil, nil
		for _, u := range s.users {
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
func (l *Library) allowedOffers() map[*source]*version {
	var waiting []*source
	view := View{changed: map[*source]*version{}}
	for _, s := range l.sources {
		if s.offered != nil {
			waiting = append(waiting, s)
			view.changed[s] = s.offered
		}
	}
	if l.check(view) == nil {
		return view.changed
	}
	clear(view.changed)
	for before := 0; before != len(waiting); {
		before = len(waiting)
		waiting = slices.DeleteFunc(waiting, func(s *source) bool {
			view.changed[s] = s.offered
			if s.fault = l.check(view); s.fault != nil {
				delete(view.changed, s)
			}
			return s.fault == nil
		})
	}
	return view.changed
}

func (l *Library) check(v View) error {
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
	for _, s := range l.sources {
		if s.fault != nil {
			faults = append(faults, s.change())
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
