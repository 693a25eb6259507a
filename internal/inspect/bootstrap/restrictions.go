package bootstrap

import (
	"slices"
	"strings"
)

const (
	relayList     = "smtpd_relay_restrictions"
	recipientList = "smtpd_recipient_restrictions"
)

// restriction is one step of a Postfix restriction list, with its argument.
type restriction string

const (
	permitNetworks restriction = "permit_mynetworks"
	permitLogins   restriction = "permit_sasl_authenticated"
	warnOnly                   = "warn_if_reject"
)

func parseRestrictions(value string) []restriction {
	var list []restriction
	for words := splitList(value); len(words) > 0; {
		n := 1
		for n < len(words) && takesArgument(words[n-1]) {
			n++
		}
		if n == 1 && !strings.Contains(words[0], ":") {
			words[0] = strings.ToLower(words[0])
		}
		list, words = append(list, restriction(strings.Join(words[:n], " "))), words[n:]
	}
	return list
}

func takesArgument(word string) bool {
	word = strings.ToLower(word)
	return strings.HasPrefix(word, "check_") && word != "check_relay_domains" && word != "check_recipient_maps" ||
		strings.HasPrefix(word, "reject_rhsbl") ||
		slices.Contains([]string{warnOnly, "sleep", "reject_rbl", "reject_rbl_client", "permit_dnswl_client", "permit_rhswl_client"}, word)
}

// guardsDestination reports whether r refuses just the mail for other people's domains.
func (r restriction) guardsDestination() bool {
	return r == "reject_unauth_destination" || r == "defer_unauth_destination"
}

// closes reports whether no outside recipient gets past r.
func (r restriction) closes() bool {
	return r.guardsDestination() || r == "reject" || r == "defer" || r == "defer_if_permit"
}

// onlyRefuses reports whether r can never say OK, which ahead of the gate would let mail past it.
func (r restriction) onlyRefuses() bool {
	return strings.HasPrefix(string(r), "reject_") || strings.HasPrefix(string(r), warnOnly+" reject") ||
		strings.HasPrefix(string(r), "sleep ") || r == "defer_if_reject" || r == "check_recipient_maps"
}

func (r restriction) onlyPermits() bool { return strings.HasPrefix(string(r), "permit") }

// grant is whom a restriction list lets relay.
type grant struct {
	networks, logins bool
	// others might let anyone relay: tables, policy servers, certificates.
	others []restriction
	// open is set for a list that leaves the question to the other one.
	open bool
}

func grantOf(list []restriction) grant {
	var g grant
	for _, r := range list {
		switch {
		case r.closes():
			return g
		case r == "permit":
			return grant{open: true}
		case r == permitNetworks:
			g.networks = true
		case r == permitLogins:
			g.logins = true
		// These never permit an outside recipient.
		case r.onlyRefuses(), r == "permit_auth_destination", strings.HasPrefix(string(r), "permit_dnswl_client "),
			strings.HasPrefix(string(r), "permit_rhswl_client "):
		default:
			g.others = append(g.others, r)
		}
	}
	return grant{open: true}
}

// and is whom Postfix lets relay, since both of its lists must agree.
func (g grant) and(h grant) grant {
	switch {
	case g.open:
		return h
	case h.open:
		return g
	}
	both := grant{networks: g.networks && h.networks, logins: g.logins && h.logins}
	for _, pair := range [][2]grant{{g, h}, {h, g}} {
		// One list's tables count only where the other list would let more through.
		if own, other := pair[0], pair[1]; len(other.others) > 0 || other.networks && !own.networks || other.logins && !own.logins {
			both.others = append(both.others, own.others...)
		}
	}
	return both
}

func (s settings) restrictions(name string) []restriction { return parseRestrictions(s[name]) }

func (s settings) grant() grant {
	return grantOf(s.restrictions(relayList)).and(grantOf(s.restrictions(recipientList)))
}

// layout is the two lists with Postern's gate in one of them.
type layout struct {
	lists    map[string][]restriction
	gateList string
	// moved were asked about some mail to other domains, and no longer are.
	moved []restriction
	// inPlace says that the gate was added to lists that are otherwise as they were.
	inPlace bool
}

// arrange puts gate among the operator's restrictions.
//
// The gate's OK ends its list, and an OK ahead of it would skip it. So where the
// operator has restrictions, the gate takes the relay list and the recipient list
// keeps its order; Postfix asks both about every recipient.
func arrange(main settings, gate []restriction) layout {
	relay := main.restrictions(relayList)
	recipient := slices.DeleteFunc(main.restrictions(recipientList), restriction.guardsDestination)

	first := 0
	for first < len(relay) && relay[first].onlyRefuses() && !relay[first].closes() {
		first++
	}
	behind := withoutIdlePermits(slices.DeleteFunc(slices.Clone(relay[first:]), restriction.guardsDestination))
	gated := slices.Concat(relay[:first], gate, behind)

	l := layout{lists: map[string][]restriction{relayList: gated, recipientList: recipient}, gateList: relayList, moved: movedBehind(relay[first:])}
	refusals := withoutIdlePermits(recipient)
	switch {
	case len(gated) == len(gate) && len(refusals) == 0:
		return layout{lists: map[string][]restriction{relayList: nil, recipientList: gated}, gateList: recipientList}
	case len(l.moved) == 0:
		return l
	// Relayed mail must still pass the relay list, so the gate takes the other.
	case !slices.ContainsFunc(refusals, func(r restriction) bool { return !r.onlyRefuses() }):
		own := withoutIdlePermits(slices.DeleteFunc(relay, restriction.guardsDestination))
		return layout{lists: map[string][]restriction{relayList: own, recipientList: slices.Concat(refusals, gate)}, gateList: recipientList}
	}
	if inPlace, ok := arrangeInPlace(main, gate); ok {
		return inPlace
	}
	return l
}

// arrangeInPlace is for two lists that both depend on their order. The gate goes
// just ahead of where Postfix first refuses a stranger, and nothing is taken out.
// What the lists permit before that meets the gate in the milter.
func arrangeInPlace(main settings, gate []restriction) (layout, bool) {
	order := []string{recipientList, relayList}
	if main.isOn("smtpd_relay_before_recipient_restrictions") {
		slices.Reverse(order)
	}
	lists := map[string][]restriction{relayList: main.restrictions(relayList), recipientList: main.restrictions(recipientList)}
	for _, name := range order {
		if list := lists[name]; !grantOf(list).open {
			at := slices.IndexFunc(list, restriction.closes)
			lists[name] = slices.Compact(slices.Insert(list, at, gate...))
			return layout{lists: lists, gateList: name, inPlace: true}, true
		}
	}
	return layout{}, false
}

// withoutIdlePermits drops those at the end, where a list permits anyway.
func withoutIdlePermits(list []restriction) []restriction {
	for len(list) > 0 && list[len(list)-1].onlyPermits() {
		list = list[:len(list)-1]
	}
	return list
}

// movedBehind picks the restrictions that relayed mail had to pass.
func movedBehind(list []restriction) []restriction {
	if closer := slices.IndexFunc(list, restriction.closes); closer >= 0 {
		list = list[:closer]
	}
	return slices.DeleteFunc(slices.Clone(list), restriction.onlyPermits)
}
