// Package aliases follows an MTA's alias tables, to learn whether mail to an
// address leaves the site. The MTA applies them; nothing here changes an address.
//
// It goes in Postfix's order, which also serves for Exim and sendmail. An address
// is looked up in the virtual tables until it is not found, or leads to itself.
// Then its name is looked up in the files that are written like /etc/aliases.
package aliases

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/postern/postern/internal/lists/table"
	"github.com/postern/postern/internal/mail/address"
)

// maxSteps is Postfix's virtual_alias_expansion_limit too.
const maxSteps = 1000

// Site is the tables, and what is needed to read them.
type Site struct {
	Tables       *table.Aliases
	LocalDomains *table.Domains
	// NameDomains are those in which a name without a domain is looked up. Nil is all.
	NameDomains *table.Domains
	Hostname    string
	// Origin gives the domain that the MTA adds to a name.
	Origin     func() string
	Delimiters string
}

// Reach is where mail to an address ends.
type Reach struct {
	// Exit is one way out of the site, from the address on. It is nil if none is known.
	Exit []string
	// Stays says that a copy goes to a mailbox, a program or a file of the site's.
	Stays bool
	// Err is why the tables may hold more than Exit and Stays say.
	Err error
}

// Leaves reports whether a copy is known to leave the site.
func (r Reach) Leaves() bool { return r.Exit != nil }

// Follow goes from an address in one of the site's domains to wherever its mail ends.
func (s *Site) Follow(ctx context.Context, a address.Address) Reach {
	if a.Domain == "" {
		a.Domain = s.Origin()
	}
	f := search{Site: s, ctx: ctx, seen: map[target]bool{}}
	f.queue = []step{{target: target{address: a.Folded()}}}
	f.seen[f.queue[0].target] = true
	// Breadth first, so that a long list shows an outside member before each local one is looked up.
	for i := 0; i < len(f.queue); i++ {
		if i == maxSteps {
			f.assumeExit(&f.queue[0], fmt.Sprintf("more than %d addresses", maxSteps))
		}
		if f.Leaves() && f.Stays {
			return Reach{Exit: f.Exit, Stays: true}
		}
		from := f.queue[i]
		f.Err = cmp.Or(f.Err, f.expand(&from))
	}
	return f.Reach
}

// search is one call of Follow.
type search struct {
	*Site
	Reach
	ctx   context.Context
	queue []step
	seen  map[target]bool
}

// step is a target, and the way to it.
type step struct {
	target
	from *step
}

func (s *step) path() []string {
	var path []string
	for ; s != nil; s = s.from {
		path = append(path, cmp.Or(s.include, s.address.String()))
	}
	slices.Reverse(path)
	return slices.Compact(path)
}

// assumeExit is for what no retry would let us follow. To take mail for forwarded
// costs little, and to defer it would lose it. It may also stay, so it is not discarded.
func (f *search) assumeExit(at *step, why string) {
	f.Stays = true
	if !f.Leaves() {
		f.Exit = append(at.path(), "(not followed: "+why+")")
	}
}

func (f *search) expand(from *step) error {
	if from.include != "" {
		text, err := readInclude(from.include)
		if err != nil {
			f.assumeExit(from, err.Error())
		}
		return f.take(from, text, "", true)
	}
	a := from.address
	base := a.Untagged(f.Delimiters)
	names, err := f.namesOf(a, base)
	if err != nil {
		return err
	}
	var row table.Row
	if from.pastVirtual {
		if names != nil {
			row, err = f.Tables.System(f.ctx, append(names, "*"))
		}
	} else {
		keys := slices.Concat([]string{a.String(), base.String()}, names, []string{"@" + a.Domain})
		row, err = f.Tables.Virtual(f.ctx, slices.Compact(keys))
	}
	switch {
	case err != nil:
		return err
	case row.Found && !from.pastVirtual && (row.Key == base.String() || row.Key == base.Local):
		return f.take(from, row.Value, a.Local[len(base.Local):], false)
	case row.Found:
		return f.take(from, row.Value, "", from.pastVirtual)
	case from.pastVirtual:
		f.Stays = true
		return nil
	}
	from.pastVirtual = true
	return f.expand(from)
}

// namesOf gives the keys without a domain, if they count in this one.
func (f *search) namesOf(a, base address.Address) ([]string, error) {
	if f.NameDomains != nil && !f.isThisHost(a.Domain) {
		counts, err := f.NameDomains.Has(f.ctx, a.Domain)
		if !counts {
			return nil, err
		}
	}
	return []string{a.Local, base.Local}, nil
}

// isThisHost knows Postfix's default mydestination, which has localhost.$mydomain.
// That is the hostname's parent, unless the site has set it to its main domain.
func (s *Site) isThisHost(domain string) bool {
	if mydomain, found := strings.CutPrefix(domain, "localhost."); found {
		_, parent, _ := strings.Cut(s.Hostname, ".")
		if mydomain == "localdomain" || mydomain == parent || mydomain == s.Origin() {
			return true
		}
	}
	return domain == s.Hostname || domain == "localhost"
}

// take deals with an alias's value. tag is what its key did not match, which
// Postfix passes on. Only the site's own files may name others to include: a
// customer who can write a row must not have a file of ours read into the log.
func (f *search) take(from *step, value, tag string, isOwnFile bool) (failed error) {
	for _, to := range parseTargets(value, from.address, f.Delimiters) {
		switch {
		case to == target{}:
			f.Stays = true
		case to.include != "" && !isOwnFile:
			f.assumeExit(from, "only a file like /etc/aliases can include another")
		case to.include != "":
			f.visit(step{to, from})
		case isOwnFile && to.address.Domain == "" && to.address.Local == from.address.Local:
			f.Stays = true // ann: ann, ann@example.net
		default:
			if to.address == to.address.Untagged(f.Delimiters) {
				to.address.Local += tag
			}
			failed = cmp.Or(failed, f.goTo(step{to, from}))
		}
	}
	return failed
}

func (f *search) goTo(to step) error {
	if to.address.Domain == "" {
		to.address.Domain = f.Origin()
	}
	local, err := f.LocalDomains.Has(f.ctx, to.address.Domain)
	switch {
	case (local || f.isThisHost(to.address.Domain)) && !to.address.Routes():
		f.visit(to)
	case err != nil && !to.address.Routes():
		return err
	case !f.Leaves():
		f.Exit = to.path()
	}
	return nil
}

// visit queues a step, unless it has been queued. An address that is met again, as
// when an alias keeps a copy, has had its turn in the virtual tables.
func (f *search) visit(to step) {
	for _, to.pastVirtual = range []bool{false, true} {
		if !f.seen[to.target] {
			f.seen[to.target] = true
			f.queue = append(f.queue, to)
			return
		}
		if !to.isLoop() {
			return
		}
	}
	f.Stays = true // or the MTA finds a loop; either way, it has the mail
}

func (s *step) isLoop() bool {
	for earlier := s.from; earlier != nil; earlier = earlier.from {
		if earlier.address == s.address {
			return s.include == ""
		}
	}
	return false
}
