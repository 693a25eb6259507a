package acl_test

import (
	"fmt"
	"runtime"
	"strings"
	"testing"

	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/testkit/policytest"
)

func TestUndecidedAcceptDefersWhatItWouldHaveShielded(t *testing.T) {
	const accept = `rule = [{ when = 'spf.result == "pass"', action = "accept" },` + "\n"
	for below, want := range map[string]string{
		`action = "replace_recipient", with = "other@example.org"`:                 "451!",
		`action = "replace_sender", with = "other@example.org"`:                    "451!",
		`action = "replace_recipient", with = { "x@example.org" = "y@z.example" }`: "accept",
		`action = "log"`: "accept",
	} {
		tell(t, policy(t, accept+"{ "+below+" }]", "example.net TXT SERVFAIL"), story{mail{}, want})
	}
}

func TestRerouteTakesTheSmallestLimitOnRecipients(t *testing.T) {
	limit := func(name string, most int) string {
		return fmt.Sprintf(`{ match = "%[1]s@", rule = [{ name = %[1]q, when = "message.size > 0", action = "limit",`+
			` limit = { by = [], max = %d, per = "1h", unit = "recipients" } }] },`+"\n", name, most)
	}
	p := policy(t, `relay.enabled = true
destination = [{ match = "team@", rule = [{ action = "replace_recipient", reroute = true,`+
		` with = ["wide{tag}@example.org", "narrow{tag}@example.org"] }] },`+"\n"+limit("wide", 9)+limit("narrow", 2)+"]")
	r := mail{login: "ann", to: many(3, "team")}.send(p)
	equal(t, "the third recipient", r.atRcpt[2].Reply.Code, 452)
	equal(t, "the message", r.Reply, door.Reply{})
}

func TestRulesThatShareANameAreKeptApart(t *testing.T) {
	s := policytest.Load(t, site+`rule = [
  { name = "default", recipient = "a@", action = "accept" },
  { name = "spam", recipient = "b@", action = "reject" },
  { name = "spam", recipient = "c@", action = "reject" },
  { name = "spam #2", recipient = "d@", action = "reject" },
  { recipient = "e@", action = "reject" }, { recipient = "f@", action = "reject" },
]`)
	r := mail{to: "a b c d e f g"}.send(s.Policy)
	for i, want := range []string{"default #2", "spam", "spam #3", "spam #2", "line 8", "line 8 #2", "default"} {
		equal(t, "rule", r.final(i).Rule, want)
	}
	equal(t, "the reply", r.final(2).Reply.Text, "Rejected by policy: spam")
	equal(t, "warnings", len(s.Warnings), 2)
}

func TestConditionThatIgnoresTheRecipientIsEvaluatedOnce(t *testing.T) {
	// Each evaluation copies the Subject, so the bytes allocated count them.
	p := policy(t, `rule = [{ when = 'upper(header("Subject")) matches "X+Y"', action = "reject" }]`)
	allocated := func(recipients int) uint64 {
		m := mail{to: many(recipients, "bob"), header: "Subject: " + strings.Repeat("x", 500_000)}
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		m.send(p)
		runtime.ReadMemStats(&after)
		return after.TotalAlloc - before.TotalAlloc
	}
	if one, hundred := allocated(1), allocated(100); hundred > 2*one {
		t.Errorf("one recipient takes %d bytes, and a hundred %d", one, hundred)
	}
}

func BenchmarkMessageRules(b *testing.B) {
	for _, rules := range []int{1000, 10_000} {
		b.Run(fmt.Sprint(rules), func(b *testing.B) {
			var text strings.Builder
			for i := range rules {
				fmt.Fprintf(&text, "[[rule]]\nwhen = 'header(\"Subject\") == \"%d\"'\naction = \"reject\"\n", i)
			}
			p := policytest.Compile(b, site+text.String())
			for b.Loop() {
				mail{}.send(p)
			}
		})
	}
}

func BenchmarkLargeSubject(b *testing.B) {
	p := policytest.Compile(b, site+`rule = [{ when = 'header("Subject") matches "x+y"', action = "reject" }]`)
	for _, recipients := range []int{1, 100} {
		b.Run(fmt.Sprint(recipients), func(b *testing.B) {
			m := mail{to: many(recipients, "bob"), header: "Subject: " + strings.Repeat("x", 500_000)}
			for b.Loop() {
				m.send(p)
			}
		})
	}
}
