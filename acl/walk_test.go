package acl_test

import (
	"fmt"
	"testing"

	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/testkit/policytest"
)

func TestActions(t *testing.T) {
	const rules = `
relay.enabled = true
rule = [
  { recipient = "vip@", action = "accept" },
  { recipient = "later@", action = "defer" },
  { recipient = "held@", action = "hold" },
  { recipient = "trap@", action = "discard" },
  { recipient = "junked@", action = "junk" },
  { recipient = "tagged@", action = "header", header = "X-From: {sender.domain}" },
  { recipient = "tagged@", action = "header", header = "X-From: example.net" },
  { sender = "spam.example", action = "reject" },
]
`
	tell(t, policy(t, rules),
		story{mail{}, "accept"},
		story{mail{from: "a@spam.example", to: "bob vip"}, "550! accept"},
		story{mail{to: "later"}, "451!"},
		story{mail{to: "held", from: "a@spam.example"}, "hold"},
		story{mail{to: "trap bob"}, "discard accept"},
		story{mail{to: "junked"}, "junk [X-Spam-Flag: YES]"},
		story{mail{to: "junked", from: "a@spam.example"}, "550!"},
		story{mail{to: "tagged tagged+x"}, "accept accept [X-From: example.net]"},
	)
	tell(t, policy(t, rules+`message.junk_to = "{local}+Junk@{domain}"`),
		story{mail{to: "junked+list bob"}, "junk>junked+Junk accept"},
		story{mail{to: "junked@other.example", login: "ann"}, "junk [X-Spam-Flag: YES]"},
	)
}

func TestSelectorsMustAllHold(t *testing.T) {
	p := policy(t, `
[[rule]]
client = "192.0.2.0/24"
helo = ".example.net"
login = "ann"
sender = ["bücher.example", "<>"]
recipient = "bob@example.org"
when = 'server.port == 25 && !client.tls && listed(["ann", "x"], client.login)'
action = "reject"`)
	all := mail{client: "192.0.2.9", login: "Ann", from: "a@xn--bcher-kva.example", to: "BOB+tag"}
	but := func(change func(*mail)) mail { m := all; change(&m); return m }
	tell(t, p,
		story{all, "550!"},
		story{but(func(m *mail) { m.from = "<>" }), "550!"},
		story{but(func(m *mail) { m.client = "192.0.3.9" }), "accept"},
		story{but(func(m *mail) { m.helo = "example.net" }), "accept"},
		story{but(func(m *mail) { m.login = "" }), "accept"},
		story{but(func(m *mail) { m.from = "a@example.net" }), "accept"},
		story{but(func(m *mail) { m.to = "carl" }), "accept"},
	)
	tell(t, policy(t, `rule = [{ sender = [], action = "reject" }]`), story{mail{}, "accept"})
}

func TestOrderOfBlocks(t *testing.T) {
	mark := func(name string) string { return fmt.Sprintf(`{ action = "header", header = "X: %s" }`, name) }
	p := policy(t, `
rule = [`+mark("top")+`]
ruleset.shared = [`+mark("used")+`]
destination = [
  { match = "*", rule = [`+mark("any")+`] },
  { match = "example.org", use = "shared", rule = [`+mark("domain")+`] },
  { match = "ceo@example.org", rule = [`+mark("ceo")+`] },
  { match = "postmaster@", rule = [`+mark("role")+`] },
]
[[source]]
match = ".example.net"
rule = [`+mark("source")+`]
destination = [{ match = "ceo@example.org", rule = [`+mark("nested")+`] }]`)
	tell(t, p,
		story{mail{}, "accept [X: top] [X: used] [X: domain]"},
		story{mail{to: "postmaster"}, "accept [X: top] [X: role]"},
		story{mail{from: "a@a.example.net", to: "ceo+x"}, "accept [X: top] [X: source] [X: nested] [X: ceo]"},
	)
}

func TestStagesAreInferred(t *testing.T) {
	const rules = `rule = [
  { when = 'header("X-Pass") == "yes"', recipient = "bob@", action = "accept" },
  { ` + whenSpam + `, action = "discard" },
  { sender = "bad.example", action = "reject" },
]`
	bad := func(kind door.Kind, to, header string) mail {
		return mail{door: kind, from: "a@bad.example", to: to, header: header}
	}
	tell(t, policy(t, rules),
		story{bad(door.Milter, "carl", ""), "550!"},
		story{bad(door.Milter, "bob", ""), "550"},
		story{bad(door.Milter, "bob", "X-Pass: yes"), "accept"},
		story{bad(door.Exim, "bob", "X-Pass: yes"), "accept"},
		// No door will see the header, so the refusal need not wait.
		story{bad(door.Postfix, "bob", "X-Pass: yes"), "550!"},
	)
	tell(t, policy(t, rules+"\n[milterd]"),
		story{bad(door.Postfix, "bob carl", ""), "accept 550!"},
	)
}

func TestReplies(t *testing.T) {
	for rule, want := range map[string]string{
		`name = "no thanks", action = "reject"`:                                "550 5.7.1 Rejected by policy: no thanks",
		`action = "defer"`:                                                     "451 4.7.1 Deferred by policy: line 3",
		`action = "reject", reply = "554 5.7.2 {client.ip} is listed"`:         "554 5.7.2 203.0.113.5 is listed",
		`action = "reject", reply = "553 Go away"`:                             "553 5.7.1 Go away",
		`action = "reject", reply = "Go away"`:                                 "550 5.7.1 Go away",
		`name = "n", action = "reject", reply = "554"`:                         "554 5.7.1 Rejected by policy: n",
		`action = "reject", reply = "554 5.7.2 No", soft_reject = true`:        "454 4.7.2 No",
		`action = "reject", reply = "Not {client.helo}, {{{sender.local}} no"`: "550 5.7.1 Not a  250 {client.ip}, {ann} no",
	} {
		r := mail{helo: "a\r\n250 {client.ip}"}.send(policy(t, "rule = [{ "+rule+" }]"))
		equal(t, rule, r.atRcpt[0].Reply.String(), want)
	}
}

// logged sends mail and returns the decision log's lines.
func logged(t *testing.T, text string, m mail) []door.Decision {
	t.Helper()
	s := policytest.Load(t, site+text)
	var lines []door.Decision
	s.Services.Log = func(d door.Decision) { lines = append(lines, d) }
	m.send(s.Policy.With(s.Services))
	return lines
}

func TestShadowChangesNothingAndTellsWhatWouldHappen(t *testing.T) {
	const rules = `
shadow = true
rule = [
  { name = "noted", action = "log" },
  { name = "vip", recipient = "vip@", action = "accept" },
  { name = "tag", action = "header", header = "X: y" },
  { name = "no", action = "reject" },
  { name = "live", recipient = "gone@", action = "reject", shadow = false },
]`
	tell(t, policy(t, rules), story{mail{to: "bob vip gone"}, "accept accept 550!"})
	for to, want := range map[string]string{
		"bob": "[noted] tag:header: no:reject:550 5.7.1 Rejected by policy: no",
		"vip": "[noted] vip:accept:",
	} {
		last := logged(t, rules, mail{to: to})[1]
		got := fmt.Sprint(last.Matched)
		for _, would := range last.Shadow {
			got += " " + would.Rule + ":" + would.Action + ":" + would.Reply
		}
		equal(t, to, got, want)
	}

	// The milter logs these, but it never hears of whom policyd refuses.
	lines := logged(t, rules+"\n[milterd]", mail{door: door.Postfix, to: "bob gone"})
	equal(t, "policyd's remarks", fmt.Sprint(lines[0].Matched, len(lines[0].Shadow), lines[1].Matched, len(lines[1].Shadow)), "[] 0 [noted] 2")
}

func TestEveryVerdictIsLoggedWithItsRule(t *testing.T) {
	var got []string
	for _, d := range logged(t, `destination = [{ match = "bob@", rule = [{ name = "strict", `+whenSpam+`, action = "reject" }] }]`,
		mail{to: "bob carl " + outside, header: spam}) {
		got = append(got, fmt.Sprintf("%s %s %s %s", d.Stage, d.Recipient, d.Action, d.Rule))
	}
	equal(t, "the log", fmt.Sprintf("%q", got), fmt.Sprintf("%q", []string{
		"rcpt bob@example.org accept default",
		"rcpt carl@example.org split split",
		"rcpt carl@other.example reject relay gate",
		"message bob@example.org reject strict",
	}))
}

func TestCutHeadersNeverPassInSilence(t *testing.T) {
	p := policy(t, `
external_relay = [{ name = "mx2", networks = "198.51.100.20" }]
destination = [
  { match = "subject@", rule = [{ `+whenSpam+`, action = "reject" }] },
  { match = "from@", rule = [{ when = 'header_from.domain == "bad.example"', action = "reject" }] },
]`)
	cut := func(m mail) mail {
		m.door, m.content = door.Exim, func(c *door.Content) { c.HeaderCut = true }
		return m
	}
	tell(t, p,
		story{cut(mail{to: "subject"}), "accept"},
		story{cut(mail{to: "subject", header: "X: y"}), "552"},
		story{cut(mail{to: "from", header: "From: a@example.net"}), "552"},
		story{cut(mail{to: "from", client: "198.51.100.20"}), "junk [X-Spam-Flag: YES]"},
		story{cut(mail{}), "accept"},
	)
}
