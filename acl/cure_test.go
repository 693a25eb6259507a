package acl_test

import (
	"strings"
	"testing"

	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/testkit/policytest"
)

func TestWhatNoRetryCuresIsNotDeferred(t *testing.T) {
	const backup = `external_relay = [{ name = "mx2", networks = "198.51.100.20" }]` + "\n"
	cut := func(c *door.Content) { c.HeaderCut = true }
	huge := func(c *door.Content) { c.HeaderTooLarge = true }
	for name, c := range map[string]struct {
		rules   string
		mail    mail
		want    string
		relayed string
	}{
		"too many hops":      {"", mail{header: strings.Repeat("Received: by a\n", 101) + spam}, "554", "junk"},
		"a huge header":      {"", mail{content: huge}, "552", "junk"},
		"a cut header":       {`{ when = 'header("X") != ""', action = "reject" }`, mail{door: door.Exim, content: cut}, "552", "junk"},
		"over a byte limit":  {`{ name = "b", action = "limit", limit = { by = [], max = 10, per = "1h", unit = "bytes" } }`, mail{}, "552", "accept"},
		"a failed condition": {`{ when = 'int(header("X")) > 1', action = "reject" }`, mail{}, "hold", "junk"},
		"a rewrite too long": {`{ action = "replace_recipient", with = "{local}{local}@example.org" }`, mail{to: strings.Repeat("a", 200)}, "550!", "junk"},
	} {
		t.Run(name, func(t *testing.T) {
			p := policy(t, backup+"rule = ["+c.rules+"]")
			tell(t, p, story{c.mail, c.want})
			c.mail.client = "198.51.100.20"
			equal(t, "from the backup MX", string(c.mail.send(p).final(0).Action), c.relayed)
		})
	}
}

func TestNoFromEscapesALimitByAuthor(t *testing.T) {
	from := func(client, header string) mail { return mail{client: client, header: header} }
	tell(t, policy(t, `rule = [{ name = "a", action = "limit", limit = { by = "header_from.address", max = 1, per = "1h" } }]`),
		story{from("", "From: a@example.net\nFrom: a@example.net"), "550"},
		story{from("", "From: a@example.net, b@other.example"), "accept"},
		story{from("", "Subject: none"), "450"},
		story{from("192.0.2.1", "Subject: none"), "accept"},
	)
}

func TestRuleInDecomposedUnicodeMatchesComposedText(t *testing.T) {
	tell(t, policy(t, "rule = [{ when = 'header(\"Subject\") contains \"cafe\u0301\"', action = \"reject\" }]"),
		story{mail{header: "Subject: caf\u00e9"}, "550"})
}

func TestWarningsOfRulesThatNeverFire(t *testing.T) {
	for rule, want := range map[string]string{
		`when = 'client.name == "unknown"'`:                `write client.name == ""`,
		`when = 'client.name in ["a.example", "UNKNOWN"]'`: `write client.name == ""`,
		`login = "example.org"`:                            `client.login endsWith "@example.org"`,
		`login = "ann", when = "check.bl.hit"`:             "the DNS list bl is not asked",
		`when = 'client.login != "" && check.bl.hit'`:      "the DNS list bl is not asked",
		`when = 'client.trusted && spf.result == "fail"'`:  `spf.result is always "none"`,
		`when = 'client.login == "" && check.bl.hit'`:      "",
		`when = 'client.login != "" || check.bl.hit'`:      "",
		`when = '!client.trusted && check.bl.hit'`:         "",
		`login = ["ann.lee", "ann@example.org"]`:           "",
	} {
		s := policytest.Load(t, site+`check.bl = { type = "dnsbl", zone = "bl.example" }`+"\nrule = [{ "+rule+`, action = "reject" }]`)
		var got string
		for _, warning := range s.Warnings {
			got += warning.Text
		}
		if !strings.Contains(got, want) || want == "" && got != "" {
			t.Errorf("%s: got %q, want %q", rule, got, want)
		}
	}
}

func TestARefusedCopyWaitsWhileItsJunkFolderIsInDoubt(t *testing.T) {
	const text = `local_domains = ["example.org", "file:hosted"]
message = { mixed = "retry", split_limit = 0, junk_to = "{local}+Junk@{domain}" }
[[destination]]
match = "ann@example.org"
rule = [{ action = "replace_recipient", with = "ann@two.example" }, { action = "reject", ` + whenSpam + ` }]`
	for hosted, want := range map[string]string{"two.example\n": "divert>ann+Junk@two.example accept", "": "451 451"} {
		s := policytest.LoadWith(t, text, map[string]string{"hosted": hosted}, setup.Options{})
		tell(t, s.Policy, story{mail{to: "ann bob", header: spam}, want})
	}
}
