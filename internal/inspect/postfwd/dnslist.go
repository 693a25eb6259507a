package postfwd

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/postern/postern/internal/inspect/tomltext"
	"github.com/postern/postern/internal/mail/address"
)

func isDNSList(key string) bool {
	return slices.Contains([]string{"rbl", "rhsbl", "rhsbl_client", "rhsbl_reverse_client", "rhsbl_sender", "rhsbl_helo"}, key)
}

// counterOf names the setting that says how many of an item's lists must match.
func counterOf(key string) string {
	if key == "rbl" {
		return "rblcount"
	}
	return "rhsblcount"
}

// listing is the test of one DNS list.
type listing struct {
	hit       expr
	key, zone string
	check     *definition // nil for a gap
}

// matchDNSLists also notes the listings, which $$rblcount and $$dnsbltext are made from.
func (p *pass) matchDNSLists(it item) (expr, error) {
	counter := counterOf(it.key)
	wanted := cmp.Or(p.rule.settings[counter], "1")
	listings, err := p.listings(it)
	if err != nil && wanted == "all" { // the rule applies anyway, and only its count is in doubt
		listings = []listing{{hit: p.gap(it.key, err), key: it.key}}
	} else if err != nil {
		return expr{}, err
	}
	p.listed = append(p.listed, listings...)
	least, err := strconv.ParseUint(wanted, 10, 16)
	switch {
	case wanted == "all":
		return constant(true), nil
	case err != nil:
		return expr{}, fmt.Errorf("%s=%s is neither a number nor all", counter, wanted)
	case slices.ContainsFunc(p.rule.items, func(other item) bool {
		return other.key != it.key && isDNSList(other.key) && counterOf(other.key) == counter
	}):
		return expr{}, errors.New("postfwd goes by only one kind of rhsbl in a rule, unless rhsblcount is all")
	}
	var hits []expr
	var sum variable
	for _, l := range listings {
		hits, sum.terms = append(hits, l.hit), append(sum.terms, l.term())
	}
	if least <= 1 {
		return factored(p.ipv4(), hits), nil
	}
	return p.compareSum(p.rule.id+"_lists", sum, value{"=>", wanted})
}

func (l listing) term() term {
	if l.check == nil {
		return term{when: l.hit, weight: 1, wish: l.key}
	}
	return term{when: l.hit, weight: 1, wish: "in_" + l.check.name}
}

func (p *pass) listings(it item) ([]listing, error) {
	subject, known := map[string]string{
		"rbl": "client", "rhsbl": "name", "rhsbl_client": "name", "rhsbl_sender": "sender", "rhsbl_helo": "helo",
	}[it.key]
	if !known {
		return nil, errors.New("a dnsbl check with subject = \"name\" is the nearest, and looks up only a confirmed name")
	}
	values, err := p.spread(it.values, nil)
	if err != nil {
		return nil, err
	}
	var listings []listing
	for _, v := range values {
		l, err := p.listing(subject, v)
		if err != nil {
			return nil, err
		}
		l.key = it.key
		listings = append(listings, l)
	}
	return listings, nil
}

// listing reads ZONE/ANSWERS/SECONDS. The last is only how long postfwd keeps an answer.
func (p *pass) listing(subject string, v value) (listing, error) {
	parts := append(strings.Split(v.text, "/"), "")
	zone, answers := strings.ToLower(parts[0]), parts[1]
	if !address.ValidDomain(zone) || !isPlain(zone) {
		return listing{}, fmt.Errorf("%q is not the name of a DNS list", parts[0])
	}
	wish, body := zone, `type = "dnsbl"`+"\nzone = "+tomltext.Quote(zone)+"\n"
	if subject != "client" {
		wish, body = subject+"_"+zone, fmt.Sprintf("type    = \"dnsbl\"\nzone    = %s\nsubject = %q\n", tomltext.Quote(zone), subject)
	}
	// The log shows a check's name, and a zone may begin with an access key.
	if labels := strings.Split(zone, "."); len(labels) > 3 || len(labels) == 3 && len(labels[0]) >= 12 {
		wish = strings.Replace(wish, labels[0]+".", "", 1)
	}
	check := p.names.define(definition{section: checks, name: wish, body: body})
	hit := truth(check.fact() + ".hit")
	if !slices.Contains([]string{"", "^127", `^127\.`}, answers) {
		wanted, err := parsePattern(answers)
		if err != nil {
			return listing{}, err
		}
		hit = truth(fmt.Sprintf("any(%s.symbols, # matches %s)", check.fact(), wanted.quoted()))
	}
	hit = hit.with(readsDNS)
	if subject == "client" {
		hit = and(p.ipv4(), hit)
	}
	p.notes[noteDNSLists] = true
	return listing{hit: notIf(v.op == differs, hit), zone: zone, check: check}, nil
}

func (p *pass) ipv4() expr {
	d := p.names.define(definition{
		section: conditions, name: "ipv4", body: `'client.ip not contains ":"'`,
		comment: "postfwd 1.35 looks up no IPv6 client in a DNS list. To have Postern do so, write 'true' here.",
	})
	return truth(d.fact()).with(readsDNS) // so that it stays beside the lookups
}

// hitCount is the value of $$rblcount or $$rhsblcount in a rule that has matched.
func (p *pass) hitCount(counter string) []term {
	var terms []term
	for _, l := range p.listed {
		if counterOf(l.key) == counter {
			terms = append(terms, l.term())
		}
	}
	wanted := p.rule.settings[counter]
	if wanted == "all" || len(terms) == 0 {
		return terms
	}
	least, _ := strconv.Atoi(wanted) // postfwd stops counting there
	return []term{{when: constant(true), weight: float64(max(least, 1)), wish: p.rule.id}}
}

// factored is the condition that one of the tests holds, with the first part written once if they all begin with it.
func factored(common expr, tests []expr) expr {
	rests := make([]expr, len(tests))
	for i, test := range tests {
		if !test.implies(common) {
			return or(tests...)
		}
		rests[i] = and(test.split("&&")[1:]...)
	}
	return and(common, or(rests...))
}
