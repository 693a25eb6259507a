package spf

import (
	"cmp"
	"context"
	"net/netip"
	"slices"
	"strings"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/safetext"
	"github.com/postern/postern/internal/mailauth"
	"github.com/postern/postern/internal/mailauth/internal/memo"
	"github.com/postern/postern/internal/net/resolver"
)

// The limits of §4.6.4.
const (
	maxLookups = 10 // terms that ask the DNS
	maxVoids   = 2  // of those, ones that find nothing
	maxHosts   = 10 // names in one MX or PTR answer
)

// evaluation is one check, through all its includes and redirects.
type evaluation struct {
	ctx      context.Context
	resolver resolver.Resolver
	query    Query
	sender   address.Address
	guessing bool

	lookups, voids int
	reverse        *reverseNames // once looked up
	unconfirmed    error         // kept a ptr mechanism from being judged
}

// verdict is an outcome, with the record that would explain it.
type verdict struct {
	mailauth.Outcome
	domain string
	exp    macroString
}

// stop is an outcome that ends the evaluation; nil lets it go on.
type stop = *mailauth.Outcome

var parsePublished = memo.Of(parseRecord)

// checkHost is check_host() of §4.
func (e *evaluation) checkHost(domain string) verdict {
	texts, err := resolver.TXT(e.ctx, e.resolver, domain)
	if err != nil { // §4.4
		return verdict{Outcome: mailauth.Temporary(err)}
	}
	texts = slices.DeleteFunc(texts, func(text string) bool { return !isRecord(text) })
	if len(texts) == 0 {
		return verdict{Outcome: mailauth.None.Because("%s has no SPF record", domain)}
	}
	if len(texts) > 1 { // §4.5
		return verdict{Outcome: mailauth.PermError.Because("%s has %d SPF records", domain, len(texts))}
	}
	record, err := parsePublished(texts[0])
	if err != nil {
		return verdict{Outcome: mailauth.PermError.Because("the SPF record of %s is malformed at %v", domain, err)}
	}
	return e.apply(record, domain)
}

func (e *evaluation) apply(record *Record, domain string) verdict {
	whose := "SPF record of"
	if e.guessing {
		whose = "guessed SPF record of"
	}
	for _, m := range record.mechanisms { // the first match decides (§4.6.2)
		matched, halt := e.matches(m, domain)
		if halt != nil {
			return verdict{Outcome: *halt}
		}
		if matched {
			outcome := m.result.Because("%s matches %s in the %s %s", e.query.IP, m.text, whose, domain)
			return verdict{outcome, domain, record.exp}
		}
	}
	if record.redirect == nil { // §4.7
		return verdict{Outcome: mailauth.Neutral.Because("%s matches nothing in the %s %s", e.query.IP, whose, domain)}
	}
	if halt := e.countLookup(); halt != nil {
		return verdict{Outcome: *halt}
	}
	return e.follow(e.targetName(record.redirect, domain), domain)
}

// follow checks the target of an include or redirect, which must have a record
// (§5.2, §6.1).
func (e *evaluation) follow(target, domain string) verdict {
	v := e.checkHost(target)
	if v.Result == mailauth.None {
		v.Outcome = mailauth.PermError.Because("%s refers to %s, which has no SPF record", domain, target)
	}
	return v
}

func (e *evaluation) matches(m mechanism, domain string) (bool, stop) {
	switch m.kind {
	case kindAll:
		return true, nil
	case kindIP4, kindIP6:
		return m.network.Contains(e.query.IP), nil
	}
	if halt := e.countLookup(); halt != nil {
		return false, halt
	}
	target := e.targetName(m.target, domain)
	switch m.kind {
	case kindInclude:
		// Only a pass matches; a fail there is no fail here (§5.2).
		v := e.follow(target, domain)
		if v.Result == mailauth.TempError || v.Result == mailauth.PermError {
			return false, &v.Outcome
		}
		return v.Result == mailauth.Pass, nil
	case kindA:
		addrs, err := resolver.AddrsLike(e.ctx, e.resolver, target, e.query.IP)
		return m.covers(addrs, e.query.IP), e.countAnswer(len(addrs), err)
	case kindMX:
		return e.matchesMX(m, target)
	case kindPTR:
		return e.matchesPTR(target)
	default: // exists asks for A whatever the client's family (§5.7)
		addrs, err := resolver.A(e.ctx, e.resolver, target)
		return len(addrs) > 0, e.countAnswer(len(addrs), err)
	}
}

// matchesMX is §5.4. A host that cannot be looked up matters only if no other matches.
func (e *evaluation) matchesMX(m mechanism, target string) (bool, stop) {
	hosts, err := resolver.MX(e.ctx, e.resolver, target)
	if halt := e.countAnswer(len(hosts), err); halt != nil {
		return false, halt
	}
	if len(hosts) > maxHosts { // §4.6.4
		return false, new(mailauth.PermError.Because("%s has more than %d MX records", target, maxHosts))
	}
	var failure error
	for _, h := range mailauth.SideBySide(hosts, func(mx resolver.Exchanger) host { return e.lookUp(mx.Host) }) {
		if m.covers(h.addrs, e.query.IP) {
			return true, nil
		}
		failure = cmp.Or(failure, h.err)
	}
	if failure != nil {
		return false, new(mailauth.Temporary(failure))
	}
	return false, nil
}

// covers reports whether ip is within the mechanism's prefix length of an address.
func (m mechanism) covers(addrs []netip.Addr, ip netip.Addr) bool {
	bits := m.bits6
	if ip.Is4() {
		bits = m.bits4
	}
	return slices.ContainsFunc(addrs, netip.PrefixFrom(ip, bits).Contains)
}

// host is a name with its addresses in the client's family.
type host struct {
	name  string
	addrs []netip.Addr
	err   error
}

func (e *evaluation) lookUp(name string) host {
	addrs, err := resolver.AddrsLike(e.ctx, e.resolver, name, e.query.IP)
	return host{name, addrs, err}
}

// reverseNames are the names that the client's address claims.
type reverseNames struct {
	hosts []host
	err   error
}

func (e *evaluation) reverseNames() *reverseNames {
	if e.reverse == nil {
		// Names past the tenth are ignored, and no error (§4.6.4).
		names, err := resolver.PTR(e.ctx, e.resolver, e.query.IP)
		e.reverse = &reverseNames{mailauth.SideBySide(names[:min(len(names), maxHosts)], e.lookUp), err}
	}
	return e.reverse
}

// matchesPTR is §5.5: a name within target must lead back to the client's address.
func (e *evaluation) matchesPTR(target string) (bool, stop) {
	reverse := e.reverseNames()
	failure := reverse.err
	for _, h := range reverse.hosts {
		if mailauth.Within(h.name, strings.ToLower(target)) {
			if slices.Contains(h.addrs, e.query.IP) {
				return true, nil
			}
			failure = cmp.Or(failure, h.err)
		}
	}
	// §5.5 passes over DNS errors, but our own resolver's fault says nothing of the client.
	if resolver.IsOurs(failure) {
		return false, new(mailauth.Temporary(failure))
	}
	if failure != nil {
		e.unconfirmed = failure
		return false, nil
	}
	return false, e.countAnswer(len(reverse.hosts), nil)
}

// clientName is the p macro: a confirmed name, in domain if there is one (§7.3).
func (e *evaluation) clientName(domain string) string {
	domain = strings.ToLower(domain)
	reverse := e.reverseNames()
	e.unconfirmed = cmp.Or(e.unconfirmed, reverse.err)
	var below, other string
	for _, h := range reverse.hosts {
		switch {
		case !slices.Contains(h.addrs, e.query.IP):
			e.unconfirmed = cmp.Or(e.unconfirmed, h.err)
		case h.name == domain:
			return h.name
		case mailauth.Within(h.name, domain):
			below = h.name
		default:
			other = h.name
		}
	}
	return cmp.Or(below, other, "unknown")
}

func (e *evaluation) countLookup() stop {
	e.lookups++
	if e.lookups > maxLookups {
		return new(mailauth.PermError.Because("the SPF record of %s needs more than %d lookups", e.sender.Domain, maxLookups))
	}
	return nil
}

func (e *evaluation) countAnswer(records int, err error) stop {
	if err != nil {
		return new(mailauth.Temporary(err))
	}
	if records > 0 || e.guessing { // a domain is not to blame for what we guess
		return nil
	}
	e.voids++
	if e.voids > maxVoids {
		return new(mailauth.PermError.Because("more than %d lookups for the SPF record of %s find nothing", maxVoids, e.sender.Domain))
	}
	return nil
}

// explain fetches the domain's words for a Fail. Any flaw means none (§6.2).
func (e *evaluation) explain(v verdict) string {
	if v.exp == nil {
		return ""
	}
	texts, err := resolver.TXT(e.ctx, e.resolver, e.targetName(v.exp, v.domain))
	if err != nil || len(texts) != 1 || !isPrintable(texts[0]) {
		return ""
	}
	text, err := parseMacros(texts[0], explanationMacros)
	if err != nil {
		return ""
	}
	return safetext.Reply(e.expand(text, v.domain))
}
