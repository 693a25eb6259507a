package dnstest

import (
	"context"
	"crypto"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/postern/postern/internal/net/resolver"
)

// Signed stands in for a validating resolver. An answer is secure if the name
// ends in Suffix, and so does the name that its CNAMEs lead to.
type Signed struct {
	resolver.Resolver
	Suffix string
}

// Lookup implements resolver.Resolver.
func (s Signed) Lookup(ctx context.Context, name string, qtype uint16) (resolver.Answer, error) {
	answer, err := s.Resolver.Lookup(ctx, name, qtype)
	if err == nil && strings.HasSuffix(name, s.Suffix) && (answer.Owner() == "" || strings.HasSuffix(answer.Owner(), s.Suffix)) {
		answer.Trust = resolver.Secure
	}
	return answer, err
}

// Bogus, at the end of a line for ZoneFile, spoils the signature of its records.
const Bogus = " ; bogus"

// ZoneFile returns lines as the file of a zone for a real name server. If signed, it
// has signatures and NSEC records, and anchor is its key as a resolver takes it.
func ZoneFile(t testing.TB, origin string, signed bool, lines ...string) (file, anchor string) {
	t.Helper()
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	origin = dns.Fqdn(origin)
	lines = append([]string{origin + " SOA ns.invalid. hostmaster.invalid. 1 3600 600 86400 60", origin + " NS ns.invalid."}, lines...)
	if !signed {
		return "$ORIGIN .\n$TTL 60\n" + strings.Join(lines, "\n") + "\n", ""
	}
	key := &dns.DNSKEY{Hdr: header(origin, dns.TypeDNSKEY), Flags: dns.ZONE | dns.SEP, Protocol: 3, Algorithm: dns.ECDSAP256SHA256}
	private, err := key.Generate(256)
	check(err)

	sets, spoilt := map[string]map[uint16][]dns.RR{}, map[dns.RR]bool{}
	for _, line := range append(lines, key.String()) {
		rr, err := dns.NewRR("$TTL 60\n" + line)
		check(err)
		h := rr.Header()
		if sets[h.Name] == nil {
			sets[h.Name] = map[uint16][]dns.RR{}
		}
		sets[h.Name][h.Rrtype], spoilt[rr] = append(sets[h.Name][h.Rrtype], rr), strings.HasSuffix(line, Bogus)
	}
	var text strings.Builder
	names, now := slices.SortedFunc(maps.Keys(sets), canonicalOrder), uint32(time.Now().Unix())
	for i, name := range names {
		types := slices.AppendSeq([]uint16{dns.TypeRRSIG, dns.TypeNSEC}, maps.Keys(sets[name]))
		slices.Sort(types)
		sets[name][dns.TypeNSEC] = []dns.RR{&dns.NSEC{Hdr: header(name, dns.TypeNSEC), NextDomain: names[(i+1)%len(names)], TypeBitMap: types}}
		for _, set := range sets[name] {
			signature := &dns.RRSIG{Algorithm: key.Algorithm, KeyTag: key.KeyTag(), SignerName: origin, Inception: now - 3600, Expiration: now + 86400}
			check(signature.Sign(private.(crypto.Signer), set))
			signature.Hdr.Ttl = signature.OrigTtl
			if spoilt[set[0]] {
				signature.Expiration++ // the signature covers this
			}
			for _, rr := range append(set, signature) {
				fmt.Fprintln(&text, rr)
			}
		}
	}
	return text.String(), key.String()
}

func header(name string, rrtype uint16) dns.RR_Header {
	return dns.RR_Header{Name: name, Rrtype: rrtype, Class: dns.ClassINET, Ttl: 60}
}

// canonicalOrder is that of RFC 4034 §6.1, for names in lower case.
func canonicalOrder(a, b string) int {
	first, second := dns.SplitDomainName(a), dns.SplitDomainName(b)
	slices.Reverse(first)
	slices.Reverse(second)
	return slices.Compare(first, second)
}
