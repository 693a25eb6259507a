package dmarc

import (
	"net/url"
	"slices"
	"strconv"
	"strings"
)

// Policy is what a domain asks for mail that fails.
type Policy string

const (
	None       Policy = "none"
	Quarantine Policy = "quarantine"
	Reject     Policy = "reject"
)

func (p Policy) valid() bool { return p == None || p == Quarantine || p == Reject }

// lowered is the policy one step milder.
func (p Policy) lowered() Policy {
	if p == Reject {
		return Quarantine
	}
	return None
}

// Alignment says how closely an authenticated domain must match From's.
type Alignment string

const (
	Relaxed Alignment = "r" // the same organisational domain
	Strict  Alignment = "s" // the same name
)

// Record is a DMARC record (§4.7), with defaults for the tags that it lacks.
type Record struct {
	Text string // as published

	Policy            Policy    // p
	SubdomainPolicy   Policy    // sp
	NonexistentPolicy Policy    // np
	DKIMAlignment     Alignment // adkim
	SPFAlignment      Alignment // aspf
	Testing           bool      // t=y
	Percent           int       // pct, of RFC 7489
	AggregateURIs     []string  // rua, without the size limits of RFC 7489
	FailureURIs       []string  // ruf, likewise
	FailureOptions    []string  // fo: some of "0", "1", "d" and "s"

	psd      string // "y" for a public suffix, "n" for an organisational domain
	unusable bool   // it has no valid policy and asks for no reports
}

// ParseRecord reads a TXT record, and reports whether it is DMARC's. As §4.8
// asks, a tag that cannot be read is ignored.
func ParseRecord(text string) (*Record, bool) {
	first, rest, _ := strings.Cut(text, ";")
	if name, value := cutTag(first); name != "v" || value != "DMARC1" {
		return nil, false
	}
	tags := map[string]string{}
	for _, spec := range slices.Backward(strings.Split(rest, ";")) { // the first of two wins
		name, value := cutTag(spec)
		tags[name] = value
	}
	r := &Record{
		Text:           text,
		DKIMAlignment:  parseAlignment(tags["adkim"]),
		SPFAlignment:   parseAlignment(tags["aspf"]),
		Testing:        strings.EqualFold(tags["t"], "y"),
		Percent:        100,
		AggregateURIs:  parseURIs(tags["rua"]),
		FailureURIs:    parseURIs(tags["ruf"]),
		FailureOptions: parseOptions(tags["fo"]),
		psd:            strings.ToLower(tags["psd"]),
	}
	if percent, err := strconv.ParseUint(tags["pct"], 10, 8); err == nil && percent <= 100 {
		r.Percent = int(percent)
	}
	r.setPolicies(tags)
	return r, true
}

func cutTag(spec string) (name, value string) {
	name, value, _ = strings.Cut(spec, "=")
	return strings.ToLower(strings.TrimSpace(name)), strings.TrimSpace(value)
}

func (r *Record) setPolicies(tags map[string]string) {
	policy := func(name string, fallback Policy) Policy {
		if value, present := tags[name]; present {
			return Policy(strings.ToLower(value))
		}
		return fallback
	}
	r.Policy = policy("p", "")
	r.SubdomainPolicy = policy("sp", r.Policy)
	r.NonexistentPolicy = policy("np", r.SubdomainPolicy)
	if !r.Policy.valid() || !r.SubdomainPolicy.valid() || !r.NonexistentPolicy.valid() { // §4.10.1
		r.Policy, r.SubdomainPolicy, r.NonexistentPolicy = None, None, None
		r.unusable = len(r.AggregateURIs) == 0
	}
}

func parseAlignment(value string) Alignment {
	if strings.EqualFold(value, string(Strict)) {
		return Strict
	}
	return Relaxed
}

func parseURIs(value string) []string {
	var uris []string
	for text := range strings.SplitSeq(value, ",") {
		text, _, _ = strings.Cut(strings.TrimSpace(text), "!")
		if text == "" {
			continue
		}
		if uri, err := url.Parse(text); err == nil && uri.Scheme != "" && uri.Opaque+uri.Host != "" {
			uris = append(uris, text)
		}
	}
	return uris
}

func parseOptions(value string) []string {
	var options []string
	for option := range strings.SplitSeq(strings.ToLower(value), ":") {
		option = strings.TrimSpace(option)
		if len(option) == 1 && strings.Contains("01ds", option) && !slices.Contains(options, option) {
			options = append(options, option)
		}
	}
	if options == nil {
		return []string{"0"}
	}
	return options
}
