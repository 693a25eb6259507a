package table

import (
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
	parts       // none of them empty
	err   error // a source has never been loaded
}

func (c contents) empty() bool { return len(c.parts) == 0 && c.err == nil }

// set is what the kinds of list have in common.
type set struct {
	kind       kind
	delimiters string
	sources    []*source
	literals   entries
	live       atomic.Pointer[contents]
}

// Empty reports whether the list has no entry. One that is not loaded yet is not
// known to be empty.
func (s *set) Empty() bool { return s.live.Load().empty() }

// Err is non-nil until each of the list's Redis keys has been loaded. Till then
// a lookup may miss what is listed, so ask first, and defer the mail.
func (s *set) Err() error { return s.live.Load().err }

func (s *set) in(v View) contents {
	var c contents
	for _, src := range s.sources {
		if e := v.entries(src, s.kind); e == nil {
			c.err = fmt.Errorf("the list %s is not loaded yet", src.name)
		} else if e.len() > 0 {
			c.parts = append(c.parts, e)
		}
	}
	if s.literals.len() > 0 {
		c.parts = append(c.parts, &s.literals)
	}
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
	var literals tomlfile.List
	s.kind, s.delimiters = k, l.delimiters
	s.sources, literals = l.divide(list, k, s)
	for _, literal := range literals {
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
	if !tryDomain(name, s.parts().has) {
		return false
	}
	// These lists grant trust, and "other.example!x.example.org" is no subdomain.
	return s.kind == kindHelos || address.ValidDomain(name) || isLiteral(name)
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
