package resolver

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/miekg/dns"
)

// Words that stand in a zone line in place of a record's data.
const (
	Timeout     = "TIMEOUT"     // the name's servers are silent
	ServFail    = "SERVFAIL"    // the name's servers are broken
	Unreachable = "UNREACHABLE" // our own resolver is down
)

const maxAliases = 8

// Zone is a Resolver that answers from lines of text:
//
//	example.net TXT "v=spf1 mx -all"
//	example.net 300 IN MX 10 mx.example.net
//	*.list.example A 127.0.0.2
//	slow.example TIMEOUT
//	broken.example TXT SERVFAIL
//
// Every name is absolute, and one that no line gives is NXDOMAIN. The zero
// value is an empty zone. Add must not run beside Lookup.
type Zone struct {
	names map[string]*node
}

type node struct {
	records map[uint16][]dns.RR
	faults  map[uint16]string // under dns.TypeNone, for the types that have no line
}

// ParseZone builds a zone, or names each line that it cannot read.
func ParseZone(lines ...string) (*Zone, error) {
	zone := new(Zone)
	var errs []error
	for _, line := range lines {
		errs = append(errs, zone.Add(line))
	}
	return zone, errors.Join(errs...)
}

// Add reads one line into the zone.
func (z *Zone) Add(line string) error {
	if err := z.add(line); err != nil {
		return fmt.Errorf("DNS record %q: %w", line, err)
	}
	return nil
}

func (z *Zone) add(line string) error {
	name, rest := cutWord(line)
	if rest == "" || strings.ContainsAny(rest, "\r\n") {
		return errors.New(`want one line of name, type and data, such as example.net TXT "v=spf1 -all"`)
	}
	name = plainName(name)
	if !fits(name) {
		return errors.New("the name is too long or has an empty label")
	}
	word, data := cutWord(rest)
	ttl, err := strconv.ParseUint(word, 10, 31)
	if err == nil {
		word, data = cutWord(data)
	} else {
		ttl = 0
	}
	if strings.EqualFold(word, "IN") {
		word, data = cutWord(data)
	}
	word = strings.ToUpper(word)
	qtype := dns.StringToType[word]
	switch {
	case isFault(word) && data == "":
		z.node(name).faults[dns.TypeNone] = word
	case qtype == dns.TypeNone:
		return fmt.Errorf("%q is not a record type, %s, %s or %s", word, Timeout, ServFail, Unreachable)
	case isFault(strings.ToUpper(data)):
		z.node(name).faults[qtype] = strings.ToUpper(data)
	default:
		rr, err := parseData(word, data)
		if err != nil {
			return err
		}
		rr.Header().Name, rr.Header().Ttl = printable(name)+".", uint32(ttl)
		n := z.node(name)
		n.records[qtype] = append(n.records[qtype], rr)
	}
	return nil
}

func parseData(kind, data string) (dns.RR, error) {
	if data == "" {
		return nil, fmt.Errorf("%s needs data after it", kind)
	}
	// Bare text would lose its spaces, and everything after a semicolon.
	if kind == "TXT" && (data[0] != '"' || !strings.HasSuffix(data, `"`)) {
		return nil, errors.New("the text of a TXT record goes in double quotes")
	}
	rr, ok := dns.NewZoneParser(strings.NewReader(". 0 IN "+kind+" "+data), ".", "").Next()
	if !ok {
		return nil, fmt.Errorf("%q is not valid data for type %s", data, kind)
	}
	return rr, nil
}

func cutWord(s string) (word, rest string) {
	s = strings.TrimSpace(s)
	if i := strings.IndexAny(s, " \t"); i >= 0 {
		return s[:i], strings.TrimSpace(s[i:])
	}
	return s, ""
}

func isFault(word string) bool {
	return word == Timeout || word == ServFail || word == Unreachable
}

func (z *Zone) node(name string) *node {
	if z.names == nil {
		z.names = map[string]*node{}
	}
	if z.names[name] == nil {
		z.names[name] = &node{map[uint16][]dns.RR{}, map[uint16]string{}}
	}
	return z.names[name]
}

// find returns the node of name, or else of the nearest wildcard above it.
func (z *Zone) find(name string) *node {
	if !fits(name) {
		return nil
	}
	n := z.names[name]
	for n == nil && name != "" {
		_, name, _ = strings.Cut(name, ".")
		n = z.names[strings.TrimSuffix("*."+name, ".")]
	}
	return n
}

// Lookup implements Resolver. A fault comes at once, with its word as the Cause.
func (z *Zone) Lookup(_ context.Context, name string, qtype uint16) (Answer, error) {
	name = canonical(name)
	fail := func(fault string) (Answer, error) {
		return Answer{}, &Error{name, qtype, fault, fault == Unreachable}
	}
	n := z.find(name)
	for range maxAliases {
		switch {
		case n == nil:
			return Answer{NXDomain: true}, nil
		case n.faults[qtype] != "":
			return fail(n.faults[qtype])
		case n.records[qtype] != nil:
			return Answer{Records: n.records[qtype]}, nil
		case n.faults[dns.TypeNone] != "":
			return fail(n.faults[dns.TypeNone])
		}
		aliases := collect(Answer{Records: n.records[dns.TypeCNAME]}, func(rr *dns.CNAME) string { return rr.Target })
		if len(aliases) == 0 {
			return Answer{}, nil
		}
		n = z.find(plainName(aliases[0]))
	}
	return fail(ServFail) // as a recursive resolver answers a loop of CNAMEs
}
