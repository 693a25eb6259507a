package acl_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/testkit/policytest"
)

// writtenOut puts the text of the random policies' conditions and scores in place of their names.
func writtenOut(policy string) string {
	const (
		forged  = `(spf.result == "fail")`
		wanted  = `(lookup("redis:kv", recipient.local) == "yes")`
		suspect = `(` + forged + ` && !` + wanted + ` || dmarc.result == "fail" && check.scan.hit)`
	)
	return strings.NewReplacer(
		"'condition.forged'", "'"+forged+"'", "'!condition.wanted'", "'!"+wanted+"'", "'condition.suspect'", "'"+suspect+"'",
		"'score.envelope", "'(check.each.hit ? 2 : 0) + ("+forged+" ? 2 : 0) - ("+wanted+" ? 1 : 0)",
		"'score.all", "'(check.each.hit ? 0.5 : 0.0) + ("+forged+" ? 1 : 0) + ("+suspect+" ? 1.5 : 0.0)",
	).Replace(policy)
}

func TestAFaultOrSplitIsTheSameWithNamesWrittenOut(t *testing.T) {
	t.Parallel()
	var inline randomSite
	compared := 0
	forRandomSites(t, *faultCases, func(t *testing.T, s randomSite, broken outage, m mail) {
		text := writtenOut(s.text)
		if text == s.text {
			return
		}
		if text != inline.text {
			inline = loadSite(t, text)
		}
		compared++
		for _, o := range []outage{nothing, broken} {
			equal(t, "the log", s.story(o, m), inline.story(o, m))
		}
	})
	if cases := policytest.Cases(*faultCases); compared < cases/4 {
		t.Errorf("only %d of %d cases had a name", compared, cases)
	}
}

// story has every answer of every attempt.
func (s randomSite) story(broken outage, m mail) string {
	var lines []string
	_, w := s.ends(broken, m)
	for _, d := range w.log {
		lines = append(lines, fmt.Sprintln(d.Stage, d.Recipient, d.Action, d.Rule, d.Reply, d.Fault, d.Matched))
	}
	return strings.Join(lines, "")
}

func TestMistakesInNamedConditions(t *testing.T) {
	for text, want := range map[string]string{
		"[condition]\na = 'condition.b'\nb = '!condition.c'\nc = 'condition.a'": "p:2: condition.a depends on itself: condition.a -> condition.b -> condition.c -> condition.a",
		"condition.a = 'score.s > 1'\nscore.s.a = 1":                            "p:1: condition.a depends on itself: condition.a -> score.s -> condition.a",
		"condition.a = 'condition.a || condition.a'":                            "p:1: condition.a depends on itself: condition.a -> condition.a",
		"condition.a = 'condition.b'\ncondition.b = 'client.tsl'":               `p:2: condition.b: unknown fact "client.tsl"; did you mean "client.tls"?`,
		"condition.a = ' '":                                  "p:1: condition.a is empty",
		"condition.a = 'client.ip'":                          "p:1: condition.a: a condition must be true or false; compare this value with something",
		"condition.no-name = 'true'":                         `p:1: a rule cannot read the name "no-name"; use only letters, digits and _, and no digit first`,
		"condition.dynamic = 'true'\n[score.s]\ndinamic = 1": `p:3: score.s: [condition] has no "dinamic"; did you mean "dynamic"?`,
		"condition.a = 'true'\nscore.s.a = 1e300":            "p:2: score.s: a weight must be from -1000000 to 1000000",
		`timezone = "Europe/Atlantis"`:                       `p:1: timezone: "Europe/Atlantis" is not a known zone; write one such as "Europe/Berlin" or "UTC"`,
	} {
		_, err := setup.Parse("p", []byte(text), setup.Options{})
		equal(t, text, fmt.Sprint(err), want)
	}
}

func TestAScoreIsExactAndShowsItsTerms(t *testing.T) {
	s := policytest.Load(t, site+`
condition = { a = 'true', b = 'header("Subject") == "spam"', c = 'false' }
score.s = { a = 0.7, b = 0.1, c = 5 }
rule = [{ when = 'score.s >= 0.8', action = "reject" }, { action = "header", header = "X-Score: {score.s}" }]`)
	var last door.Reading
	s.Services.Trace = func(step door.Step) {
		if len(step.Facts) > 0 {
			last = step.Facts[len(step.Facts)-1]
		}
	}
	tell(t, s.Policy.With(s.Services), story{mail{}, "accept [X-Score: 0.7]"}, story{mail{header: spam}, "550"})
	equal(t, "the reading", last, door.Reading{Name: "score.s", Value: "0.8", Reason: "a 0.7, b 0.1"})
}

func TestANamedConditionThatFailsHoldsTheMessage(t *testing.T) {
	p := policy(t, `condition.high = 'int(header("Subject")) > 5'
rule = [{ when = '!condition.high', action = "reject" }]`)
	tell(t, p, story{mail{}, "hold"}, story{mail{header: "Subject: 1"}, "550"})
}

func TestADeepChainOfConditionsEnds(t *testing.T) {
	text := `rule = [{ when = 'condition.c100', action = "reject" }]` + "\n" + `condition.c0 = 'spf.result == "none"'` + "\n"
	for i := range 100 {
		text += fmt.Sprintf("condition.c%d = 'condition.c%d && condition.c%[2]d'\n", i+1, i)
	}
	s := policytest.Load(t, site+text)
	s.Services.Trace = func(door.Step) {}
	tell(t, s.Policy.With(s.Services), story{mail{}, "550!"})
}

func TestTheClockIsReadOnceAMessageInThePolicysZone(t *testing.T) {
	s := policytest.Load(t, site+`timezone = "Asia/Kolkata"
rule = [{ when = 'time.weekday == "sat" && time.hour in 0..5 && time.clock < "00:00:01" && time.date == "2026-01-10"', action = "reject" }]`)
	now := time.Date(2026, time.January, 9, 18, 29, 59, 0, time.UTC) // a second before Saturday there
	s.Services.Now = func() time.Time { return now }
	slow := mail{content: func(*door.Content) { now = now.Add(time.Second) }}
	tell(t, s.Policy.With(s.Services), story{slow, "accept"}, story{mail{}, "550!"})
}
