package replay

import (
	"bytes"
	"context"
	"fmt"
	"maps"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/postern/postern/acl"
	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/observe/logline"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/testkit/policytest"
)

// traffic sends mail through a policy as the daemons do, counters and all, and keeps the log.
type traffic struct {
	testing.TB
	policy *acl.Policy
	log    []byte
	lines  int
}

func newTraffic(t testing.TB, s *setup.Setup) *traffic {
	tr, services := &traffic{TB: t}, s.Services
	services.Notify = func(context.Context, door.Notice) error { return nil }
	services.Log = func(d door.Decision) { tr.log, tr.lines = append(d.AppendJSON(tr.log), '\n'), tr.lines+1 }
	tr.policy = s.Policy.With(services)
	return tr
}

// send asks the doors in turn, and sends split recipients again. Without a header, the client leaves before DATA.
func (tr *traffic) send(m policytest.Mail, doors ...door.Kind) {
	var transactions []*acl.Transaction
	for _, kind := range doors {
		peer := door.Peer{IP: netip.MustParseAddr(m.Client), Helo: "helo.example", Login: m.Login, Port: 25}
		envelope := &door.Envelope{Door: kind, Peer: peer, Sender: address.Parse(m.Sender), ID: strconv.Itoa(tr.lines)}
		transactions = append(transactions, tr.policy.Begin(envelope))
	}
	var split []string
	for _, recipient := range m.Recipients {
		for _, t := range transactions {
			verdict := t.Recipient(tr.Context(), address.Parse(recipient))
			if verdict.Action == door.Split {
				split = append(split, recipient)
			}
			if verdict.Reply.Refuses() {
				break
			}
		}
	}
	if last := len(doors) - 1; m.Header != "" {
		transactions[last].Message(tr.Context(), tr.content(m, doors[last]))
	}
	if m.Recipients = split; len(split) > 0 {
		tr.send(m, doors...)
	}
}

func (tr *traffic) content(m policytest.Mail, kind door.Kind) door.Content {
	header, err := message.ParseHeader([]byte(m.Header))
	if err != nil {
		tr.Fatal(err)
	}
	content := door.Content{Size: 1000}
	if strings.Contains(m.Header, "xy") {
		content.Size = 200000
	}
	if kind != door.Postfix {
		content.Message = &message.Message{Header: header}
	}
	return content
}

func replayLog(t testing.TB, s *setup.Setup, log []byte) *Report {
	t.Helper()
	run := New(s, Options{Examples: 3})
	if err := run.File(t.Context(), "log", bytes.NewReader(log)); err != nil {
		t.Fatal(err)
	}
	report, err := run.Finish()
	if err != nil {
		t.Fatal(err)
	}
	return report
}

func textOf(t testing.TB, r *Report) string {
	var text strings.Builder
	if err := r.Write(&text); err != nil {
		t.Fatal(err)
	}
	return text.String()
}

// randomPolicy names each rule, and adds some that keep state or ask the DNS.
func randomPolicy(r *policytest.Random, mixed string) string {
	extra := "\nrule = ["
	for _, rule := range []string{
		`action = "limit", limit = { by = "client.ip", max = 9, per = "1h", unit = "recipients" }`,
		`action = "limit", limit = { by = "header_from.domain", max = 9, per = "1h" }`,
		`action = "limit", shadow = true, limit = { by = "sender.address", max = 2, per = "1h" }`,
		`action = "greylist", recipient = "c@"`,
		`action = "reject", recipient = "b@", when = "check.list.hit"`,
	} {
		if r.IntN(3) == 0 {
			extra += "\n  { " + rule + " },"
		}
	}
	policy := strings.Replace(r.Policy(mixed), "\nrule = [", extra, 1) + "[check.list]\ntype = \"dnsbl\"\nzone = \"list.example\"\n"
	n := 0
	return regexp.MustCompile(`\{ action`).ReplaceAllStringFunc(policy, func(string) string {
		n++
		return fmt.Sprintf(`{ name = "r%d", action`, n)
	})
}

func TestAPolicyAgreesWithItsOwnLog(t *testing.T) {
	zone := append(policytest.RandomZone(), "5.113.0.203.list.example A 127.0.0.2")
	wirings := [][]door.Kind{{door.Postfix, door.Milter}, {door.Milter}, {door.Postfix}, {door.Exim}, {door.EximPRDR}}
	actions := map[string]bool{}
	for seed := range uint64(90) {
		r, doors := policytest.NewRandom(seed), wirings[seed%5]
		policy := randomPolicy(r, []string{"split", "divert", "notify"}[seed%3])
		if doors[len(doors)-1] == door.Milter {
			policy += "[milterd]\n"
		}
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			s := policytest.Load(t, policy, zone...)
			tr := newTraffic(t, s)
			for i := range 30 {
				m := r.Mail()
				if m.Header += "From: a@example.net\n"; i%10 == 9 {
					m.Header = ""
				}
				tr.send(m, doors...)
			}
			if report := replayLog(t, s, tr.log); report.Changed > 0 || report.Recipients == 0 {
				t.Errorf("doors %v\n%s\n%s", doors, policy, textOf(t, report))
			}
			for d := range logline.NewReader(bytes.NewReader(tr.log)).All() {
				actions[d.Action] = true
			}
		})
	}
	if len(actions) != 9 {
		t.Errorf("the logs held only %v", actions)
	}
}

const base = `local_domains = "example.org"
milterd = {}
external_relay = [{ name = "mx2", networks = "192.0.2.3", hops = 2 }]
`

func TestChanges(t *testing.T) {
	const (
		subject = `{ name = "subject", when = 'header("Subject") == "x"', action = "reject" }`
		limit   = `{ name = "limit", action = "limit", limit = { by = "client.ip", max = 1, per = "1h" } }`
		sender  = `{ name = "sender", sender = "bad.example", action = "reject" }`
		spf     = `{ name = "spf", when = 'spf.result == "fail"', action = "reject" }`
		logSPF  = `{ name = "note", when = 'spf.result == "none"', action = "log" }`
	)
	shadow := func(rule string) string { return strings.Replace(rule, "{", "{ shadow = true,", 1) }
	rejectedBy := func(rule string, assumed bool) Change {
		return Change{door.Accept, door.Reject, "default", rule, assumed}
	}
	direct := []policytest.Mail{
		{Client: policytest.Stranger, Sender: "s@good.example", Recipients: []string{"a@example.org"}, Header: "Subject: y\n"},
		{Client: policytest.Stranger, Sender: "s@bad.example", Recipients: []string{"a@example.org", "b@example.org"}, Header: "Subject: x\n"},
	}
	relayed := []policytest.Mail{{
		Client: policytest.Backup, Sender: "s@bad.example", Recipients: []string{"a@example.org"},
		Header: "Received: from in ([10.0.0.1]) by mx2\nReceived: from pc (pc.example [IPv6:2001:db8::9]) by in (Postfix) with ESMTPS\n",
	}}
	for name, c := range map[string]struct {
		old, now  string
		mail      []policytest.Mail
		want      map[Change]int
		undecided map[Undecided]int
	}{
		"a new rule":     {"", sender, direct, map[Change]int{rejectedBy("sender", false): 2}, nil},
		"a rule removed": {sender, "", direct, map[Change]int{{door.Reject, door.Accept, "sender", "default", false}: 2}, nil},
		"a new header rule": {"", subject, direct, nil,
			map[Undecided]int{{"subject", "the message's headers"}: 3}},
		"a header rule leaves shadow mode": {shadow(subject), subject, direct, map[Change]int{rejectedBy("subject", true): 2},
			map[Undecided]int{{"subject", "the message's headers"}: 3}},
		"a limit leaves shadow mode": {shadow(limit), limit, direct, map[Change]int{{door.Accept, door.Defer, "default", "limit", true}: 2},
			map[Undecided]int{{"limit", "the counters at the time"}: 3}},
		"a limit enters shadow mode": {limit, shadow(limit), direct, map[Change]int{{door.Defer, door.Accept, "limit", "default", true}: 2},
			map[Undecided]int{{"limit", "the counters at the time"}: 3}},
		"SPF that was logged":     {logSPF, spf, direct, map[Change]int{rejectedBy("spf", false): 2}, nil},
		"SPF that was not logged": {"", spf, direct, nil, map[Undecided]int{{"spf", "DNS"}: 3}},
		"a size that was not logged": {"", `{ name = "size", when = "message.size < 9999", action = "reject" }`, direct, nil,
			map[Undecided]int{{"size", "the message's size"}: 3}},
		"a condition that stops short of the header": {"", `{ name = "both", when = 'sender.domain == "good.example" && header("A") == ""', action = "reject" }`,
			direct, nil, map[Undecided]int{{"both", "the message's headers"}: 1}},
		"a new alias": {"", `{ name = "alias", recipient = "b@", action = "replace_recipient", with = "c@example.org" }`, direct,
			map[Change]int{{door.Accept, door.Accept, "default", "default", false}: 1}, nil},
		"the client behind a relay": {"", `{ name = "pc", client = "2001:db8::/32", helo = "pc", when = 'client.tls && client.name == "pc.example"', action = "reject" }`,
			relayed, map[Change]int{{door.Accept, door.Junk, "default", "pc", false}: 1}, nil},
	} {
		t.Run(name, func(t *testing.T) {
			tr := newTraffic(t, policytest.Load(t, base+"rule = ["+c.old+"]", policytest.RandomZone()...))
			for _, m := range c.mail {
				tr.send(m, door.Postfix, door.Milter)
			}
			report := replayLog(t, policytest.Load(t, base+"rule = ["+c.now+"]"), tr.log)
			if !maps.EqualFunc(report.Changes, c.want, func(g *Group, n int) bool { return g.Count == n }) || !maps.Equal(report.Undecided, c.undecided) {
				t.Errorf("want %v and %v, got\n%s", c.want, c.undecided, textOf(t, report))
			}
		})
	}
}

func TestTheGateIsUndecidedWithoutSPF(t *testing.T) {
	const relay = `relay = { enabled = true, require_auth = false, allowed_sender_domains = "good.example", require_spf = %t }`
	tr := newTraffic(t, policytest.Load(t, base+fmt.Sprintf(relay, false)))
	tr.send(policytest.Mail{Client: policytest.Stranger, Sender: "s@good.example", Recipients: []string{"a@other.example"}, Header: "A: b\n"}, door.Milter)
	report := replayLog(t, policytest.Load(t, base+fmt.Sprintf(relay, true)), tr.log)
	if report.Changed != 0 || report.Undecided[Undecided{"relay gate", "DNS"}] != 1 {
		t.Error(textOf(t, report))
	}
}

// BenchmarkLog replays 100,000 decisions of both doors against the policy that made them.
func BenchmarkLog(b *testing.B) {
	s := policytest.Load(b, `local_domains = ["example.org", "two.example"]
milterd = {}
relay = { enabled = true, networks = "192.0.2.1" }
message.junk_to = "{local}+Junk@{domain}"
external_relay = [{ name = "mx2", networks = "192.0.2.3" }]
rule = [
  { name = "blocked", sender = "bad.example", recipient = "c@", action = "reject" },
  { name = "per login", action = "limit", limit = { by = "client.login", max = 1000, per = "1h", unit = "recipients" } },
  { name = "spf", when = 'spf.result == "fail"', action = "junk" },
]
destination = [{ match = "a@", rule = [{ name = "subject", when = 'header("Subject") contains "x"', action = "reject" }] }]
`, policytest.RandomZone()...)
	tr := newTraffic(b, s)
	for r := policytest.NewRandom(1); tr.lines < 100_000; {
		tr.send(r.Mail(), door.Postfix, door.Milter)
	}
	for b.Loop() {
		if report := replayLog(b, s, tr.log); report.Changed > 0 {
			b.Fatal(textOf(b, report))
		}
	}
}
