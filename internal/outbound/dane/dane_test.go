package dane

import (
	"crypto/x509"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/postern/postern/internal/testkit/dnstest"
	"github.com/postern/postern/internal/testkit/testca"
)

func TestLookup(t *testing.T) {
	tlsa := " TLSA 3 1 1 " + strings.Repeat("ab", 32)
	zone := dnstest.Signed{Suffix: ".signed", Resolver: dnstest.Zone(t,
		"*.signed A 192.0.2.1", "*.open A 192.0.2.1", "_25._tcp.mx.signed"+tlsa, "_25._tcp.mx.open TLSA SERVFAIL",
		"v6.signed A SERVFAIL", "v6.signed AAAA 2001:db8::1", "_25._tcp.v6.signed"+tlsa,
		"lame.signed SERVFAIL", `empty.signed TXT "no address"`, "_25._tcp.bogus.signed TLSA SERVFAIL",
		"_25._tcp.pkix.signed TLSA 1 1 1 "+strings.Repeat("ab", 32), "_25._tcp.short.signed TLSA 3 1 1 abab",
		"_25._tcp.shared.signed CNAME _25._tcp.mx.signed", "_25._tcp.leaky.signed CNAME tlsa.open", "tlsa.open"+tlsa,
		"both.signed CNAME mx.signed", "_25._tcp.both.signed"+tlsa,
		"own.signed CNAME bare.signed", "bare.signed A 192.0.2.1", "_25._tcp.own.signed"+tlsa,
		"out.signed CNAME mx.open", "mx.open A 192.0.2.1", "_25._tcp.out.signed"+tlsa,
		"in.open CNAME mx.signed", "mx.signed A 192.0.2.1",
		"blind.signed CNAME bogus.signed", "bogus.signed A 192.0.2.1", "_25._tcp.blind.signed"+tlsa,
		"pkix.signed A 192.0.2.1", "short.signed A 192.0.2.1", "shared.signed A 192.0.2.1", "leaky.signed A 192.0.2.1",
	)}
	for host, want := range map[string]Host{
		"mx.signed":     {State: Usable, Base: "mx.signed"},
		"v6.signed":     {State: Usable, Base: "v6.signed"},
		"bare.signed":   {},
		"mx.open":       {}, // its servers are not asked
		"[192.0.2.1]":   {},
		"lame.signed":   {State: Unreachable},
		"empty.signed":  {State: NoAddress},
		"bogus.signed":  {State: Failed},
		"pkix.signed":   {State: Unusable, Base: "pkix.signed"},
		"short.signed":  {State: Unusable, Base: "short.signed"},
		"shared.signed": {State: Usable, Base: "shared.signed"},
		"leaky.signed":  {},
		"both.signed":   {State: Usable, Base: "mx.signed"},
		"own.signed":    {State: Usable, Base: "own.signed"},
		"out.signed":    {State: Usable, Base: "out.signed"},
		"in.open":       {},
		"blind.signed":  {State: Failed},
	} {
		if got := Lookup(t.Context(), zone, host, 25); got.State != want.State || got.Base != want.Base {
			t.Errorf("%s: got state %d: %v", host, got.State, got)
		}
	}
	if got := Lookup(t.Context(), zone, "mx.signed", 587); got.State != Absent {
		t.Errorf("another port: %v", got)
	}
}

func hostWith(t *testing.T, records ...string) Host {
	lines := []string{"mx.example A 192.0.2.1"}
	for _, data := range records {
		lines = append(lines, "_25._tcp.mx.example TLSA "+data)
	}
	return Lookup(t.Context(), dnstest.Signed{Resolver: dnstest.Zone(t, lines...)}, "mx.example", 25)
}

func chainOf(c *testca.Cert) []*x509.Certificate {
	var chain []*x509.Certificate
	for _, der := range c.TLS(nil).Certificate {
		cert, _ := x509.ParseCertificate(der)
		chain = append(chain, cert)
	}
	return chain
}

func TestVerify(t *testing.T) {
	root := testca.New(t)
	ca := root.Intermediate()
	good, odd, stranger := ca.Issue("mx.example"), ca.IssueExpired("another.example"), testca.New(t).Issue("mx.example")
	onlyCN, besideCN := chainOf(good), chainOf(good)
	onlyCN[0].DNSNames, besideCN[0].DNSNames = nil, []string{"another.example"}
	const noMatch, misnamed, noChain = "matches no TLSA record", "but not for mx.example", "under the CA"
	type test struct {
		records []string
		chain   []*x509.Certificate
		want    string
	}
	byRoot := []string{root.TLSA(2, 1, 1)}
	tests := map[string]test{
		"no certificate":               {byRoot, nil, "no certificate"},
		"one of two":                   {[]string{odd.TLSA(3, 1, 1), good.TLSA(3, 1, 1)}, chainOf(good), ""},
		"EE names the CA":              {[]string{ca.TLSA(3, 1, 1)}, chainOf(good), noMatch},
		"TA names the host":            {[]string{good.TLSA(2, 1, 1)}, chainOf(good), noMatch},
		"PKIX is passed over":          {[]string{good.TLSA(1, 1, 1), odd.TLSA(3, 1, 1)}, chainOf(good), noMatch},
		"the weaker digest is ignored": {[]string{good.TLSA(3, 1, 1), odd.TLSA(3, 1, 2)}, chainOf(good), noMatch},
		"but not for another selector": {[]string{good.TLSA(3, 1, 1), odd.TLSA(3, 0, 2)}, chainOf(good), ""},
		"TA fails and EE holds":        {append(byRoot, odd.TLSA(3, 1, 1)), chainOf(odd), ""},
		"an intermediate":              {[]string{ca.TLSA(2, 1, 1)}, chainOf(good)[:2], ""},
		"the CA is not sent":           {byRoot, chainOf(good)[:2], noMatch},
		"the CA is in the record":      {[]string{root.TLSA(2, 0, 0)}, chainOf(good)[:2], ""},
		"the CA is only sent along":    {byRoot, append(chainOf(stranger), root.X509), noChain},
		"expired":                      {byRoot, chainOf(ca.IssueExpired("mx.example")), "expired"},
		"another name":                 {byRoot, chainOf(ca.Issue("another.example")), misnamed},
		"the next hop's name":          {byRoot, chainOf(ca.Issue("mail.example.net")), ""},
		"a wildcard":                   {byRoot, chainOf(ca.Issue("*.example.net")), ""},
		"a wildcard for two labels":    {byRoot, chainOf(ca.Issue("*.net")), misnamed},
		"only a common name":           {byRoot, onlyCN, ""},
		"a common name beside others":  {byRoot, besideCN, misnamed},
	}
	for selector := range uint8(2) {
		for matching := range uint8(3) {
			ee, ta := []string{odd.TLSA(3, selector, matching)}, []string{root.TLSA(2, selector, matching)}
			tests[fmt.Sprint("EE ", selector, matching)] = test{ee, chainOf(odd), ""}
			tests[fmt.Sprint("not EE ", selector, matching)] = test{ee, chainOf(good), noMatch}
			tests[fmt.Sprint("TA ", selector, matching)] = test{ta, chainOf(good), ""}
			tests[fmt.Sprint("not TA ", selector, matching)] = test{ta, chainOf(stranger), "DANE: "}
		}
	}
	for name, c := range tests {
		err := hostWith(t, c.records...).Verify(time.Now(), c.chain, "mail.example.net")
		if (err == nil) != (c.want == "") || !strings.Contains(fmt.Sprint(err), c.want) {
			t.Errorf("%s: got %v, want %q", name, err, c.want)
		}
	}
}

// The certificates are new in each run, so no record of the fuzzer's can name them.
func FuzzRecord(f *testing.F) {
	chain := chainOf(testca.New(f).Issue("mx.example"))
	f.Add(uint8(3), uint8(1), uint8(1), strings.Repeat("ab", 32))
	f.Add(uint8(2), uint8(0), uint8(0), "3000")
	f.Add(uint8(2), uint8(1), uint8(2), "")
	f.Fuzz(func(t *testing.T, usage, selector, matching uint8, data string) {
		records := usable([]dns.RR{&dns.TLSA{Usage: usage, Selector: selector, MatchingType: matching, Certificate: data}})
		if (Host{Base: "mx.example", records: records}).Verify(time.Now(), chain) == nil {
			t.Errorf("%v matches", records)
		}
	})
}
