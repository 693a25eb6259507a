package table

import (
	"context"
	"errors"
	"slices"

	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/lists/source"
	"github.com/postern/postern/internal/task"
)

type feedID struct {
	name       string
	twoColumns bool
}

// feed is a source and its last good copy, however many lists name it. The
// library's lock guards it: readers see only what its users have built from it.
type feed struct {
	feedID
	source source.Source
	access source.Access
	named  tomlfile.Pos // where it is first named
	kinds  []kind
	users  []user

	essential bool // some list cannot do with an absent copy
	local     bool // local_domains names it
	filled    bool // rules add to it, so it is rightly absent at first

	good    version  // in force
	offered *version // newer and sound, but not yet past the guards
	judged  uint64   // the digest that was last parsed, good or not

	fault    error  // why good is not what the source now holds
	reported string // the fault that Refresh last told of
}

// user is a list that is built from feeds.
type user interface{ rebuild() }

// load gives f its first copy as kind k. The old one is the previous library's, or nil.
func (f *feed) load(k kind, old *entries) []tomlfile.Problem {
	f.judged, f.offered = 0, nil
	c, err := f.source.Read(context.Background(), old.mark())
	switch {
	case err != nil && !isOutage(err):
		return []tomlfile.Problem{{Pos: f.named, Text: err.Error()}}
	case c == nil:
		f.good[k], f.fault = old, err
	case old != nil && (c.Digest == old.from.Digest || c.Absent != nil || c.Damaged != nil):
		f.good[k], f.fault = old, suspicion(c, old.len())
	default:
		var problems []tomlfile.Problem
		f.good[k], problems = f.parse(c, k)
		return problems
	}
	return nil
}

// suspicion says why c must not replace a copy with so many entries.
func suspicion(c *source.Copy, inForce int) error {
	if c.Absent != nil && inForce > 0 {
		return c.Absent
	}
	return c.Damaged
}

// poll reports whether the source has a new copy to offer, or notes why not.
func (f *feed) poll(ctx context.Context) bool {
	defer task.Recover("parsing a list", &f.fault)
	inForce := f.inForce()
	var c *source.Copy
	err := task.Try("polling a list", func() (err error) {
		c, err = f.source.Poll(ctx, inForce.mark())
		return err
	})
	if err != nil {
		f.judged, f.offered, f.fault = 0, nil, err
	}
	if c == nil || c.Digest == f.judged {
		return false
	}
	// A part can be worse than none: an alias may lack its later lines, and what an
	// essential list does not have yet would be refused instead of deferred.
	if c.Growing && (f.twoColumns || f.missing() != nil) {
		return false
	}
	f.judged, f.offered, f.fault = c.Digest, nil, suspicion(c, f.good.len())
	differs := func(k kind) bool { return f.good[k].mark().Digest != c.Digest }
	if f.fault != nil || c.Absent != nil && inForce != nil || !slices.ContainsFunc(f.kinds, differs) {
		return false
	}
	f.offered, f.fault = f.parseAll(c)
	return f.offered != nil
}

// inForce is nil until the feed is loaded as each of its kinds.
func (f *feed) inForce() *entries {
	if slices.ContainsFunc(f.kinds, func(k kind) bool { return f.good[k] == nil }) {
		return nil
	}
	return f.good[f.kinds[0]]
}

// absent says why the source seems never to have been filled, if it does.
func (f *feed) absent() error {
	if e := f.inForce(); e != nil && !f.filled {
		return e.absent
	}
	return nil
}

func (f *feed) missing() error {
	if f.essential {
		return f.absent()
	}
	return nil
}

// parse reads c as a list of kind k. It returns entries or problems, never both.
func (f *feed) parse(c *source.Copy, k kind) (*entries, []tomlfile.Problem) {
	p := parser{kind: k, entries: &entries{from: c.Mark, absent: c.Absent}}
	p.read(c)
	if len(p.problems) > 0 {
		return nil, p.report(f, c.Path)
	}
	return p.entries, nil
}

func (f *feed) parseAll(c *source.Copy) (*version, error) {
	next := new(version)
	for _, k := range f.kinds {
		next[k] = next.as(k)
		if next[k] != nil {
			continue
		}
		var problems []tomlfile.Problem
		next[k], problems = f.parse(c, k)
		if problems != nil {
			var all tomlfile.Problems
			addProblems(&all, problems)
			return nil, all.Err()
		}
	}
	if !f.local {
		return next, nil
	}
	if err := next.tryMadeUpDomains(); err != nil {
		next.close()
		return nil, err
	}
	return next, nil
}

func (f *feed) change() Change {
	c := Change{Source: f.name, Entries: f.good.len(), Err: f.fault}
	if c.Err == nil {
		c.Err = f.missing()
	}
	if r := f.good.remote(); r != nil && c.Err == nil {
		c.Err = r.Fault()
		c.AtServer = c.Err != nil
	}
	return c
}

// faultKey is the same for as long as the fault is. An outage is one fault,
// though its errors vary between timeouts, resets and refusals.
func faultKey(fault error) string {
	switch {
	case fault == nil:
		return ""
	case isOutage(fault):
		return "outage"
	default:
		return fault.Error()
	}
}

func isOutage(err error) bool { return errors.As(err, new(source.Outage)) }

func addProblems(to *tomlfile.Problems, problems []tomlfile.Problem) {
	for _, problem := range problems {
		to.Addf(problem.Pos, "%s", problem.Text)
	}
}
