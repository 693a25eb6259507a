package outbound

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/internal/net/resolver"
	"github.com/postern/postern/internal/testkit/dnstest"
	"github.com/postern/postern/internal/testkit/testca"
)

// signedPolicies has, for each list of hosts such as "tlsa-none", three domains:
// LIST.mail.signed, sts.LIST.mail.signed with MTA-STS, and sts.LIST.mail.open, which is not signed.
func signedPolicies(t *testing.T, config string, lists ...string) *Policies {
	p, host := policies(t, config)
	digest := " 1 1 " + strings.Repeat("ab", 32)
	zone := []string{
		"_25._tcp.tlsa.signed TLSA 3" + digest, "_587._tcp.none.signed TLSA 3" + digest, "_25._tcp.pkix.signed TLSA 1" + digest,
		"_25._tcp.stray.signed TLSA 3" + digest, "_25._tcp.bogus.signed SERVFAIL", "lame.signed SERVFAIL", "null.signed MX 0 .",
		`odd.signed MX 1 a\032mx=b.signed`, `a\032mx=b.signed SERVFAIL`, "odd.signed MX 2 none.signed", "alias.signed CNAME stray.signed",
	}
	for _, name := range []string{"tlsa", "none", "pkix", "stray", "bogus"} {
		zone = append(zone, name+".signed A 192.0.2.1")
	}
	for _, list := range lists {
		for i, domain := range []string{list + ".mail.signed", "sts." + list + ".mail.signed", "sts." + list + ".mail.open"} {
			for preference, name := range strings.Split(list, "-") {
				zone = append(zone, fmt.Sprintf("%s MX %d %s.signed", domain, preference, name))
			}
			if i > 0 {
				host.Publish(domain, testca.Policy("enforce", "tlsa.signed", "none.signed", "pkix.signed"))
				zone = append(zone, "_mta-sts."+domain+` TXT "v=STSv1; id=1"`, "mta-sts."+domain+" A 127.0.0.1")
			}
		}
	}
	p.resolver = dnstest.Signed{Resolver: dnstest.Zone(t, zone...), Suffix: ".signed"}
	p.sts.Resolver = p.resolver
	return p
}

func TestMapsPutDANEFirst(t *testing.T) {
	const (
		names, only, own = "tlsa.signed:none.signed:pkix.signed", "OK dane-only", "NOTFOUND"
		secure, sts      = "OK secure match=" + names + " servername=hostname", "OK mode=verify mx=" + names
		loose            = "OK mode=opportunistic"
		noTLSA, noA      = "TEMP DNS lookup of TLSA _25._tcp.bogus.signed", "TEMP DNS lookup of A lame.signed"
	)
	p := signedPolicies(t, `[domains]
		"tlsa-exempt.mail.signed" = "opportunistic"
		"tlsa-tls.mail.signed" = "require-tls"
		"tlsa-ocsp.mail.signed" = "require-ocsp"`,
		strings.Fields("tlsa none pkix stray bogus gone alias tlsa-none tlsa-bogus none-bogus none-lame gone-lame tlsa-exempt tlsa-tls tlsa-ocsp")...)
	for _, r := range []row{
		{"tlsa.mail.signed", only, loose + " dane=tlsa.signed"},
		{"tlsa.signed", only, loose + " dane=tlsa.signed"}, // it is its own MX
		{"[tlsa.signed]", only, loose + " dane=tlsa.signed"},
		{"[tlsa.signed]:587", own, loose},
		{"[none.signed]:submission", only, loose + " dane=none.signed"},
		{"tlsa-none.mail.signed", own, loose + " dane=tlsa.signed"},
		{"pkix.mail.signed", own, loose + " dane=pkix.signed"},
		{"none-bogus.mail.signed", own, loose + " dane=bogus.signed"},
		{"bogus.mail.signed", noTLSA, noTLSA},
		{"lame.signed", "TEMP DNS lookup of MX", "TEMP DNS lookup of MX"},
		{"gone.mail.signed", own, loose}, // these three are the MTA's to bounce
		{"null.signed", own, loose},
		{"unknown.signed", own, loose},
		{"odd.signed", own, loose},
		{"tlsa-exempt.mail.signed", own, loose},
		{"tlsa-tls.mail.signed", only, "OK mode=require-tls dane=tlsa.signed"},
		{"tlsa-ocsp.mail.signed", "TEMP", "OK mode=require-ocsp dane=tlsa.signed"},

		{"sts.tlsa.mail.signed", only, sts + " dane=tlsa.signed"},
		{"sts.tlsa.mail.open", secure, sts},
		{"sts.none.mail.signed", secure, sts},
		{"sts.pkix.mail.signed", secure, sts + " dane=pkix.signed"},
		{"sts.stray.mail.signed", only, sts + ":stray.signed dane=stray.signed"},
		{"sts.alias.mail.signed", only, sts + ":alias.signed:stray.signed dane=alias.signed:stray.signed"},
		{"sts.stray.mail.open", "TEMP no MX of", "TEMP no MX of"},
		{"sts.tlsa-none.mail.signed", only, sts + " dane=tlsa.signed"},
		{"sts.tlsa-bogus.mail.signed", only, sts + " dane=tlsa.signed:bogus.signed"},
		{"sts.none-bogus.mail.signed", noTLSA, sts + " dane=bogus.signed"},
		{"sts.none-lame.mail.signed", secure, sts + " dane=lame.signed"},
		{"sts.gone-lame.mail.signed", noA, noA},
	} {
		r.check(t, p, DANE)
	}
	row{"sts.tlsa.mail.signed", secure, sts}.check(t, p, ModesOnly)
	row{"bogus.mail.signed", own, loose}.check(t, p, ModesOnly)
	row{"sts.tlsa.mail.signed", only, "OK"}.check(t, p, STSAttributes)
}

func TestSTSAttributes(t *testing.T) {
	p, _ := policies(t, "")
	row{"wild.example", "OK secure match=a.mx.example:b.mx.example servername=hostname policy_type=sts policy_domain=wild.example" +
		" mx_host_pattern=*.mx.example { policy_string = version: STSv1 } { policy_string = mode: enforce }" +
		" { policy_string = mx: *.mx.example } { policy_string = max_age: 604800 }", "OK"}.check(t, p, STSAttributes)
}

// hearsay is a validating resolver that is not trusted.
type hearsay struct{ resolver.Resolver }

func (h hearsay) Lookup(ctx context.Context, name string, qtype uint16) (resolver.Answer, error) {
	answer, err := h.Resolver.Lookup(ctx, name, qtype)
	answer.Trust = resolver.Hearsay
	return answer, err
}

func TestExplainSaysWhetherDANEApplies(t *testing.T) {
	p := signedPolicies(t, "", "stray-none-pkix-bogus", "tlsa", "none", "bogus")
	expect := func(domain, want string) {
		t.Helper()
		var got strings.Builder
		if err := p.Explain(t.Context(), time.Now(), domain, &got); err != nil || !strings.Contains(got.String(), want) {
			t.Errorf("got %v and\n%swant\n%s", err, &got, want)
		}
	}
	expect("stray-none-pkix-bogus.mail.signed", `dane     applies to 1 of 4 hosts, and comes before the mode and MTA-STS
mx       0 stray.signed: 192.0.2.1; the certificate must match a TLSA record of stray.signed
mx       1 none.signed: 192.0.2.1
mx       2 pkix.signed: 192.0.2.1; TLS is required, but no TLSA record of pkix.signed is usable
mx       3 bogus.signed: 192.0.2.1; not used: DNS lookup of TLSA _25._tcp.bogus.signed: SERVFAIL
`)
	expect("sts.tlsa.mail.open", "dane     only besides the mode")
	expect("none.mail.signed", "dane     no: no host has")
	expect("bogus.mail.signed", "dane     unknown")

	p.resolver = hearsay{p.resolver}
	expect("tlsa.mail.signed", "nor in dns.trusted\nmx       0 tlsa.signed: 192.0.2.1\n")
	row{"tlsa.mail.signed", "NOTFOUND", "OK mode=opportunistic"}.check(t, p, DANE)
}
