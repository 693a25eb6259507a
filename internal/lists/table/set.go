package table

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/mail/address"
)

// parts are the sources and literals of a list. They are not merged, so a long
// file that many rules name is in memory once.
type parts []*entries

func (p parts) has(c candidate) bool {
	for _, e := range p {
		if _, ok := e.find(c); ok {
			return true
		}
	}
	return false
}

// contents is a list at one moment.
type contents struct {
	parts            // what is in memory; none of them is empty
	members []member // all sources in their order, and then the literals
	err     error    // a source is not loaded
	absent  error    // a source is taken for empty
	partial bool     // parts cannot answer alone
}

func (c contents) empty() bool { return len(c.parts) == 0 && !c.partial }

// input is a source as one list names it.
type input struct {
	feed      *feed
	essential bool
	purpose   verdict
	local     bool // the list is local_domains
	block     int  // in an Index, the first block to name it
}

// set is what the kinds of list have in common. Each has a lookup that takes a
// context, and fails only if a source that could not say might change the answer.
// Contains looks only at the entries in memory, which is all that a trusted list has.
type set struct {
	kind       kind
	delimiters string
	inputs     []input
	literals   entries
	live       atomic.Pointer[contents]
}

// Empty reports whether the list is known to have no entry.
func (s *set) Empty() bool { return s.live.Load().empty() }

// Err is non-nil while a source is not loaded. Contains may then miss what is listed.
func (s *set) Err() error { return s.live.Load().err }

// Absent is non-nil if a source is taken for empty, though it may only be lost.
// A refusal that rests on a value not being in the list should then be a 4xx.
func (s *set) Absent() error { return s.live.Load().absent }

func (s *set) in(v View) contents {
	var c contents
	for _, in := range s.inputs {
		f := in.feed
		m := member{entries: v.entries(f, s.kind), name: f.name, access: f.access, block: in.block, purpose: in.purpose}
		switch {
		case m.entries == nil:
			m.err = fmt.Errorf("the list %s is not loaded yet", f.name)
		case m.absent != nil && !f.filled:
			c.absent = fmt.Errorf("%s: %w", f.name, m.absent)
			if in.essential {
				m.err = c.absent
			}
		case m.len() > 0:
			c.parts = append(c.parts, m.entries)
		}
		if m.err != nil {
			c.err, m.entries = m.err, nil
		} else if in.local {
			m.entries = m.asLocalDomains()
		}
		c.members = append(c.members, m)
	}
	if s.literals.len() > 0 {
		c.parts, c.members = append(c.parts, &s.literals), append(c.members, member{entries: &s.literals})
	}
	c.partial = c.err != nil || c.hasTable()
	return c
}

func (s *set) rebuild() {
	c := s.in(View{})
	s.live.Store(&c)
}

func (s *set) parts() parts { return s.live.Load().parts }

func (l *Library) fill(s *set, k kind, list tomlfile.List) {
	l.mu.Lock()
	defer l.mu.Unlock()
	s.kind, s.delimiters = k, l.options.Delimiters
	for _, literal := range l.attach(s, s, list, 0) {
		if item, ok := l.parseLiteral(k, literal); ok {
			s.literals.add(item)
		}
	}
	s.rebuild()
}

func (l *Library) parseLiteral(k kind, literal tomlfile.Entry) (entry, bool) {
	item, err := parseEntry(k, literal.Text)
	if err != nil {
		l.problems.Addf(literal.Pos, "%v", err)
	}
	return item, err == nil
}

// Addresses is a list of user@domain, user@, domain, .domain, <> and "*".
type Addresses struct{ set }

// Addresses loads a list of addresses.
func (l *Library) Addresses(list tomlfile.List) *Addresses {
	s := new(Addresses)
	l.fill(&s.set, kindAddresses, list)
	return s
}

// Contains reports whether an entry matches a, with its tag or without.
func (s *Addresses) Contains(a address.Address) bool {
	return tryAddress(a, s.delimiters, s.parts().has)
}

// Has is Contains among all sources.
func (s *Addresses) Has(ctx context.Context, a address.Address) (bool, error) {
	c := s.live.Load()
	if found := tryAddress(a, s.delimiters, c.parts.has); found || !c.partial {
		return found, nil
	}
	return c.has(ctx, s.aboutAddress(a, AllEntries))
}

// Domains is a list of names. An entry .domain stands for the subdomains alone.
type Domains struct{ set }

// Domains loads a list of domain, .domain and [address literal] entries.
func (l *Library) Domains(list tomlfile.List) *Domains {
	s := new(Domains)
	l.fill(&s.set, kindDomains, list)
	return s
}

// Helos loads a list of domains that may also hold any word a client greets with.
func (l *Library) Helos(list tomlfile.List) *Domains {
	s := new(Domains)
	l.fill(&s.set, kindHelos, list)
	return s
}

// Contains reports whether an entry matches name, in any spelling.
func (s *Domains) Contains(name string) bool {
	name = address.Domain(name)
	return tryDomain(name, s.parts().has) && s.canHold(name)
}

// Has is Contains among all sources.
func (s *Domains) Has(ctx context.Context, name string) (bool, error) {
	c := s.live.Load()
	if found := s.Contains(name); found || !c.partial {
		return found, nil
	}
	q := aboutWord(address.Domain(name))
	if !s.canHold(q.whole) {
		return false, nil
	}
	if s.kind == kindHelos { // patterns may mind its case, and it is no network even if it looks like one
		_, q.exact = address.ParseIP(name)
		q.whole = name
	}
	return c.has(ctx, q)
}

// These lists grant trust, and "other.example!x.example.org" is no subdomain.
func (s *Domains) canHold(name string) bool {
	return s.kind == kindHelos && name != "" || address.ValidDomain(name) || isLiteral(name)
}

// Networks is a list of IP addresses and CIDRs.
type Networks struct{ set }

// Networks loads a list of networks.
func (l *Library) Networks(list tomlfile.List) *Networks {
	s := new(Networks)
	l.fill(&s.set, kindNetworks, list)
	return s
}

// Contains reports whether an entry holds ip. An IPv4-mapped address is IPv4.
func (s *Networks) Contains(ip netip.Addr) bool { return s.parts().containsIP(ip) }

// Has is Contains among all sources.
func (s *Networks) Has(ctx context.Context, ip netip.Addr) (bool, error) {
	return s.HasClient(ctx, ip, "")
}

// HasClient also takes the client's confirmed name, which Postfix's patterns and
// access files are asked for before its address.
func (s *Networks) HasClient(ctx context.Context, ip netip.Addr, name string) (bool, error) {
	c := s.live.Load()
	if found := c.containsIP(ip); found || !c.partial || !ip.IsValid() {
		return found, nil
	}
	q := aboutWord(ip.Unmap().WithZone("").String())
	q.name = name
	return c.has(ctx, q)
}

// CoversFamily reports whether the entries together hold all of IPv4, or all of
// public IPv6.
func (s *Networks) CoversFamily() bool { return s.parts().coversFamily() }

// Overlaps reports whether some address is in both lists.
func (s *Networks) Overlaps(other *Networks) bool { return s.parts().overlaps(other.parts()) }

// Logins is a list of SASL login names.
type Logins struct{ set }

// Logins loads a list of logins.
func (l *Library) Logins(list tomlfile.List) *Logins {
	s := new(Logins)
	l.fill(&s.set, kindLogins, list)
	return s
}

// Contains reports whether login is listed, in any case.
func (s *Logins) Contains(login string) bool {
	return s.parts().has(candidate{form: formWord, rest: address.Fold(login)})
}

// Has is Contains among all sources.
func (s *Logins) Has(ctx context.Context, login string) (bool, error) {
	c := s.live.Load()
	if found := s.Contains(login); found || !c.partial || login == "" {
		return found, nil
	}
	q := aboutWord(address.Fold(login))
	q.whole, q.exact = login, true
	return c.has(ctx, q)
}

// Mixed is a list that may hold networks, address entries and plain words.
type Mixed struct{ set }

// Mixed loads a list for values whose kind is not known beforehand.
func (l *Library) Mixed(list tomlfile.List) *Mixed {
	s := new(Mixed)
	l.fill(&s.set, kindMixed, list)
	return s
}

// Contains reports whether an entry matches value: an IP address, an unquoted
// mail address ("" is the null sender), a domain or a word.
func (s *Mixed) Contains(value string) bool {
	p := s.parts()
	if value == "" || strings.Contains(value, "@") {
		return tryAddress(address.ParseUnquoted(value), s.delimiters, p.has)
	}
	if slices.ContainsFunc(p, func(e *entries) bool { return e.forms&formAny != 0 }) {
		return true
	}
	if looksLikeNetwork(value) {
		if ip, ok := address.ParseIP(value); ok {
			return p.containsIP(ip)
		}
	}
	return tryDomain(wordKey(value), p.has)
}

// Has is Contains among all sources.
func (s *Mixed) Has(ctx context.Context, value string) (bool, error) {
	c := s.live.Load()
	if found := s.Contains(value); found || !c.partial {
		return found, nil
	}
	if value == "" || strings.Contains(value, "@") {
		return c.has(ctx, s.aboutAddress(address.ParseUnquoted(value), AllEntries))
	}
	if ip, ok := address.ParseIP(value); ok {
		return c.has(ctx, aboutWord(ip.String()))
	}
	return c.has(ctx, aboutWord(wordKey(value)))
}
