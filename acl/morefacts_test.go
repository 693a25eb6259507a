package acl_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/postern/postern/check"
	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/testkit/geotest"
	"github.com/postern/postern/internal/testkit/policytest"
)

func TestHeadersHasEveryFieldOrRefusesToGuess(t *testing.T) {
	p := policy(t, `rule = [{ when = '"spät" in headers("X-Tag") || len(headers("Date")) > 1', action = "reject" }]`)
	cut := func(c *door.Content) { c.HeaderCut = true }
	tell(t, p,
		story{mail{}, "accept"},
		story{mail{header: "X-Tag: a\nx-tag: =?latin1?q?sp=E4t?="}, "550"},
		story{mail{header: "Date: a\nDate: b", door: door.Exim}, "550"},
		story{mail{header: "X-Tag: a", door: door.Exim, content: cut}, "552"},
	)
}

func TestDMARCsReasonFitsAReply(t *testing.T) {
	p := policy(t, `rule = [{ when = 'dmarc.result == "fail"', action = "reject", reply = "{header_from.name}: {dmarc.reason}" }]`,
		`_dmarc.bank.example TXT "v=DMARC1; p=reject"`)
	equal(t, "the reply", mail{header: `From: "The Bank" <a@bank.example>`}.send(p).final(0).Reply.Text,
		"The Bank: neither SPF nor DKIM passed for a domain aligned with bank.example")
}

func TestTextIsComparedComposed(t *testing.T) {
	forms := []string{"jos\u00e9", "jose\u0301"}
	scanner := setup.Options{Plugins: []check.Type{{Name: "scan", New: func(func(any) error) (check.Check, error) { return worldCheck{needs: check.Body}, nil }}}}
	for _, inRule := range forms {
		for _, inMail := range forms {
			m := mail{door: door.Exim, login: inMail, from: inMail + "@example.net", header: fmt.Sprintf("Subject: %s\nFrom: %[1]s <%[1]s@example.net>", inMail)}
			m.content = func(c *door.Content) {
				c.Checks = map[string]check.Result{"scan": {Text: inMail, Symbols: []string{inMail}}}
			}
			when := fmt.Sprintf(`header("Subject") == "%s" && "%[1]s" in headers("Subject") && header_from.name matches "^%[1]s$" &&
				header_from.local startsWith "%[1]s" && sender.local contains "%[1]s" && client.login endsWith "%[1]s" &&
				listed("%[1]s@", sender.address) && lookup("file:table", header_from.name) == header("Subject") &&
				check.scan.text == "%[1]s" && "%[1]s" in check.scan.symbols`, inRule)
			text := site + "check.scan.type = 'scan'\n[[rule]]\naction = 'reject'\nwhen = '''" + when + "'''"
			tell(t, policytest.LoadWith(t, text, map[string]string{"table": inRule + " " + inRule}, scanner).Policy, story{m, "550"})
		}
	}
}

func TestRulesReadAndCountCountriesAndSystems(t *testing.T) {
	file := geotest.File(t, 6, geotest.Network{CIDR: "192.0.2.0/25", Country: "DE", ASN: 64496},
		geotest.Network{CIDR: "192.0.2.128/25", Country: "DE", ASN: 64497}, geotest.Network{CIDR: "2001:db8::/32", Country: "JP", ASN: 64500})
	p := policytest.LoadWith(t, site+`geo = { country = "geo.mmdb", asn = "geo.mmdb" }
external_relay = [{ name = "mx2", networks = "198.51.100.20" }]
rule = [
  { when = 'client.country in ["jp"] && client.asn in [64500]', action = "reject" },
  { name = "systems", action = "limit", limit = { by = "client.login", distinct = "client.asn", max = 1, per = "1h" } },
]`, map[string]string{"geo.mmdb": string(file)}, setup.Options{}).Policy
	tell(t, p,
		story{mail{client: "2001:db8::1"}, "550!"},
		story{mail{client: "198.51.100.20", header: "Received: from a (a.example [IPv6:2001:db8::1]) by mx2 (Postfix)"}, "junk [X-Spam-Flag: YES]"},
		story{mail{client: "192.0.2.1", login: "ann"}, "accept"},
		story{mail{client: "203.0.113.1", login: "ann"}, "accept"}, // what is not known is not counted
		story{mail{client: "192.0.2.2", login: "ann"}, "accept"},
		story{mail{client: "192.0.2.200", login: "ann"}, "450!"},
	)
}

func TestMistakesAboutCountries(t *testing.T) {
	_, err := setup.Parse("p", []byte(`rule = [{ action = "log", when = 'client.country == "UK"' }]`), setup.Options{})
	for _, want := range []string{`client.country needs a file to look in: set [geo] country`, `client.country is never "UK"`} {
		if !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestAFaultBeforeAScannerThatEximLacksDefers(t *testing.T) {
	s := loadSite(t, site+`redis.url = "redis://127.0.0.1:1"
check.scan.type = "scan"
rule = [{ when = 'spf.result == "fail" || lookup("redis:kv", "x") != "" || check.scan.hit', action = "reject" }]`)
	for broken, want := range map[outage]door.Action{nothing: door.Accept, theirDNS: door.Defer, redisDown: door.Defer} {
		ends, _ := s.ends(broken, mail{door: door.Exim, to: "bob"})
		equal(t, "with "+string(broken)+" down", ends["bob"].Action, want)
	}
}
