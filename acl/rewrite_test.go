package acl_test

import (
	"fmt"
	"testing"

	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/testkit/policytest"
)

func TestReplaceRecipient(t *testing.T) {
	s := policytest.LoadWith(t, site+junkTo+`
relay.enabled = true
rule = [
  { `+whenSpam+`, action = "junk" },
  { recipient = "old@", action = "replace_recipient", with = "{local}.new{tag}@{domain}" },
  { action = "replace_recipient", with = { "team@example.org" = ["ann@example.org", "`+outside+`"] } },
  { action = "replace_recipient", with = "file:aliases" },
]`, map[string]string{"aliases": "root: admin@example.org\nann@example.org never@example.org\n"}, setup.Options{})
	tell(t, s.Policy,
		story{mail{to: "bob old+x root"}, "accept accept>old.new+x accept>admin"},
		story{mail{to: "team " + outside}, "accept>ann>" + outside + " 530!"},
		story{mail{to: "root@other.example", login: "ann"}, "accept"},
		story{spamTo("root team"), "junk>admin+Junk 452! [X-Spam-Flag: YES]"},
		story{spamTo("team"), "junk>ann+Junk>" + outside + " [X-Spam-Flag: YES]"},
		story{mail{door: door.Postfix, to: "root"}, "accept"},
	)
}

func TestReroute(t *testing.T) {
	alias := func(name, targets string) string {
		return fmt.Sprintf(`{ match = "%s@", rule = [{ action = "replace_recipient", with = %s, reroute = true }] },`, name, targets)
	}
	p := policy(t, junkTo+`destination = [`+
		alias("chain", `"link@example.org"`)+alias("link", `["link@example.org", "bob@example.org"]`)+
		alias("boss", `["bob@example.org", "strict@example.org"]`)+
		alias("some", `["trap@example.org", "junked@example.org", "bob@example.org"]`)+alias("none", `"trap@example.org"`)+
		alias("grow", `"{local}{tag}+x@{domain}"`)+`
  { match = "strict@", rule = [{ `+whenSpam+`, action = "reject" }] },
  { match = "trap@", rule = [{ action = "discard" }] },
  { match = "junked@", rule = [{ action = "junk" }] },
]`)
	tell(t, p,
		story{mail{to: "chain carl"}, "accept>link>bob accept"},
		story{mail{to: "boss carl"}, "accept>bob>strict 452!"},
		story{spamTo("boss"), "550"},
		story{mail{to: "some none"}, "junk>junked+Junk>bob discard"},
	)
	equal(t, "a loop", mail{to: "grow"}.send(p).atRcpt[0].Reply.String(), "451 4.4.6 Routing loop in the recipient's aliases")
}

func TestUndecidedAcceptHoldsAcrossAReroute(t *testing.T) {
	p := policy(t, `
rule = [{ when = 'spf.result == "pass"', action = "accept" }, { action = "replace_recipient", with = "trap@example.org", reroute = true }]
destination = [{ match = "trap@", rule = [{ action = "discard" }] }]`, zone...)
	tell(t, p, story{mail{from: "a@broken.example"}, "451!"}, story{mail{client: "192.0.2.1"}, "discard"})
}

func TestDivertNeverForwardsARefusedCopy(t *testing.T) {
	p := policy(t, junkTo+`message.mixed = "divert"
rule = [
  { recipient = ["away@", "alias@"], `+whenSpam+`, action = "reject" },
  { action = "replace_recipient", with = { "away@" = "`+outside+`", "alias@" = "ann@example.org" } },
]`)
	tell(t, p, story{spamTo("bob away alias"), "accept 452! divert>ann+Junk"}, story{spamTo("away"), "550"})
}

func TestReplaceSenderAndRemoveHeader(t *testing.T) {
	p := policy(t, `rule = [
  { action = "replace_sender", with = "{local}@example.org" },
  { action = "remove_header", header = "x-secret" },
]`)
	r := mail{header: "X-Secret: 1\nSubject: a\nX-SECRET: 2"}.send(p)
	equal(t, "edits", fmt.Sprint(r.Sender, r.Remove), "ann@example.org [0 2]")
	equal(t, "a bounce's new sender", mail{from: "<>"}.send(p).Sender, nil)
}
