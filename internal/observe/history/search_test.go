package history_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/observe/history"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/testkit/historytest"
)

type query = history.Query

func TestReading(t *testing.T) {
	inBoth(t, "subjects = true", func(t *testing.T, s *setup.Setup) {
		equal(t, endings(t, s.History), "") // before there is a table
		fillWeek(t, s)
		equal(t, endings(t, s.History), weekEndings)
		t.Run("search", func(t *testing.T) { testSearch(t, s.History) })
		t.Run("pages", func(t *testing.T) { testPages(t, s.History) })
		t.Run("scope", func(t *testing.T) { testScope(t, s.History) })
		t.Run("overview", func(t *testing.T) { testOverview(t, s.History) })
	})
}

func testSearch(t *testing.T, s *history.Store) {
	com := history.Scope{"Example.COM"}
	for _, c := range []struct {
		query
		want string
	}{
		{query{Text: "ann@EXAMPLE.net"}, "plain"},
		{query{Text: " Ann <ann@example.net> "}, "plain"},
		{query{Text: "bob@example.org"}, "out grey plain"},
		{query{Text: "bob+news@example.org"}, "plain"},
		{query{Text: "@slow.example", Until: monday.Add(48 * time.Hour)}, "grey"},
		{query{Text: "far.example"}, "out"},
		{query{Text: "203.0.113.9"}, "plain"},
		{query{Text: "[IPv6:2001:DB8:0::1]"}, "shared"},
		{query{Text: "4A1:"}, "plain"},
		{query{Text: "<grey>"}, "grey"},
		{query{Text: "invoice CAFE"}, "plain"},
		{query{Text: "請求書"}, "grey"},
		{query{Text: "'; DROP TABLE x; -- ? \"a\" OR *"}, "forged"},
		{query{Text: "\x00\xff%"}, ""},
		{query{From: "bounces-7@lists.example.net"}, "plain"},
		{query{From: "bob@example.org"}, "out"},
		{query{To: "cy+junk@example.com"}, "out shared"},
		{query{Login: "bob@example.org"}, "out"},
		{query{Client: "203.0.113.9"}, "plain"},
		{query{Subject: "invoice"}, "out plain"},
		{query{Subject: "invoic"}, ""},
		{query{MessageID: "<out>"}, "out"},
		{query{Verdict: "reject"}, "shared"},
		{query{Verdict: "Bounced"}, "out"},
		{query{Verdict: "defer", From: "sam@slow.example"}, ""},
		{query{Verdict: "junk", To: "example.com"}, "out shared"},
		{query{Verdict: "junk", To: "eve@example.org"}, ""},
		{query{Since: monday.Add(time.Hour), Until: monday.Add(24 * time.Hour)}, "shared grey"},
		{query{Text: "invoice", Since: monday.Add(time.Minute)}, "out"},
		{query{Scope: com}, "out shared"},
		{query{Scope: com, Text: "eve@example.org"}, ""},
		{query{Scope: com, To: "far.example"}, ""},
		{query{Scope: com, Verdict: "reject"}, ""},
		{query{Scope: com, From: "boss@example.com"}, ""},
		{query{Scope: history.Scope{"example.org"}, To: "cy+junk@example.com"}, ""},
		{query{Scope: history.Scope{""}}, ""},
	} {
		if found := search(t, s, c.query); names(found) != c.want || c.want == "" && len(found) > 0 {
			t.Errorf("%+v: got %q, want %q", c.query, names(found), c.want)
		}
	}
	for _, q := range []query{{Client: "mx"}, {Verdict: "lost"}, {Subject: "?!"}, {From: "<>"}, {Since: monday, Until: monday.Add(-1)}} {
		if _, err := s.Search(t.Context(), q); !errors.Is(err, history.ErrBadQuery) {
			t.Errorf("%+v: got %v", q, err)
		}
	}
}

func testPages(t *testing.T, s *history.Store) {
	for q, want := range map[*query]string{{Limit: 2}: "forged out|shared grey|plain", {Limit: 1, To: "bob@example.org"}: "grey|plain"} {
		var pages []string
		for first := true; first || q.Before != 0; first = false {
			page, err := s.Search(t.Context(), *q)
			check(t, err)
			pages, q.Before = append(pages, names(page.Messages)), page.Next
		}
		equal(t, strings.Join(pages, "|"), want)
	}
}

func everythingOf(t testing.TB, m *history.Message) string {
	text, err := json.Marshal(m)
	check(t, err)
	for _, r := range m.Recipients {
		text = fmt.Append(text, m.Story(r.Address))
	}
	return string(text)
}

func testScope(t *testing.T, s *history.Store) {
	equal(t, endings(t, s, "example.com"), "cy@example.com junked | cy@example.com junked")
	// Of another customer's mailbox, a sender learns only what SMTP told it.
	equal(t, endings(t, s, "example.org"),
		"bob+news delivered | bob delivered x2 | old refused, eve delivered | nobody@far.example bounced, cy@example.com accepted | eve accepted")

	for _, whole := range search(t, s, query{}) {
		m, err := s.Get(t.Context(), whole.ID, history.Scope{"example.com"})
		if whole.MessageID != "out" && whole.MessageID != "shared" {
			equal(t, err, history.ErrNotFound)
			continue
		}
		check(t, err)
		if text := everythingOf(t, m); strings.Contains(text, "eve@") || strings.Contains(text, "old@") || strings.Contains(text, "far.example") {
			t.Errorf("a co-recipient shows in %s", text)
		}
		equal(t, len(m.Story("eve@example.org")), 0)
	}
}

func testOverview(t *testing.T, s *history.Store) {
	o, err := s.Overview(t.Context(), monday, monday.Add(48*time.Hour), nil)
	check(t, err)
	equal(t, len(o.Hours), 48)
	equal(t, fmt.Sprint(o.Hours[1].Verdicts, o.Hours[2].Verdicts, o.Hours[3].Verdicts), "map[accept:1 defer:1] map[accept:1 junk:1 reject:1] map[]")
	equal(t, fmt.Sprint(o.Rules, o.Shadow, o.Logins),
		"[{default accept 5} {lottery junk 2} {grey defer 1} {gone reject 1}] [{trial hold 2}] [{bob@example.org 2}]")
	equal(t, o.Senders[0], history.Count{Name: "win@example.net", Count: 3})

	o, err = s.Overview(t.Context(), monday, monday.Add(48*time.Hour), history.Scope{"example.com"})
	check(t, err)
	equal(t, fmt.Sprint(o.Rules, o.Shadow, o.Senders, o.Logins), "[{lottery junk 2}] [{trial hold 1}] [{bob@example.org 1} {win@example.net 1}] []")
}

func TestTheStoryRunsFromConnectionToDelivery(t *testing.T) {
	s := load(t, "subjects = true")
	fillWeek(t, s)
	var story []string
	for _, step := range search(t, s.History, query{MessageID: "grey"})[0].Story("bob@example.org") {
		story = append(story, step.Time.Format("15:04 ")+step.Text)
	}
	equal(t, strings.Join(story, "\n"), `11:00 203.0.113.5 connected to mx.example.org and offered mail from sam@slow.example.
11:00 The rule "grey" deferred it. The sender's server is expected to try again.
11:30 The same client tried again.
11:30 No rule objected, so Postern accepted it.
11:30 The mail server delivered it through dovecot.`)
}

func TestAVerdictKeepsTheFactsThatItsRuleRead(t *testing.T) {
	for keys, subject := range map[string]string{"subjects = true": "Lottery", "": "(not kept)"} {
		s := load(t, keys)
		fillWeek(t, s)
		m := search(t, s.History, query{MessageID: "shared"})[0]
		equal(t, m.Recipients[0].Facts[0], door.Reading{Name: "recipient.address", Value: "old@example.org", Reason: "in the rule's list"})
		equal(t, len(m.Recipients[1].Facts), 0)
		equal(t, fmt.Sprint(m.Recipients[2].Facts), `[{recipient.domain example.com  } {header("Subject") `+subject+`  }]`)
		equal(t, strings.Contains(everythingOf(t, m), "Lottery"), keys != "")
	}
}

func TestAnErrorThatQuotesTheSubjectIsNotKept(t *testing.T) {
	s := load(t, "[[rule]]\nwhen = 'int(header(\"Subject\")) > 5'\naction = 'reject'")
	check(t, historytest.Fill(t.Context(), s, []historytest.Mail{{Sender: "a@b.example", Subject: "Diagnosis", Recipients: to("bob@example.org")}}))
	equal(t, search(t, s.History, query{})[0].Recipients[0].Reason, "its condition failed: (not kept)")
}

func TestARuleThatReadsTheHeaderShowsNoOtherDomainsRecipient(t *testing.T) {
	s := load(t, "[[rule]]\nwhen = 'header(\"To\") != \"\"'\naction = 'junk'")
	check(t, historytest.Fill(t.Context(), s, []historytest.Mail{{
		Sender: "a@b.example", Header: "To: cy@example.com, Bob@example.org\n", Recipients: to("bob@example.org", "cy@example.com"),
	}}))
	m := search(t, s.History, query{Scope: history.Scope{"example.com"}})[0]
	equal(t, m.Recipients[0].Facts[0].Value, "cy@example.com, another recipient")
	equal(t, strings.Contains(everythingOf(t, m), "Bob@"), false)
}

func TestDecisionsComeBackAsTheLogHasThem(t *testing.T) {
	s := load(t, "")
	fillWeek(t, s)
	var lines []string
	check(t, s.History.Decisions(t.Context(), monday.Add(time.Hour), monday.Add(3*time.Hour), func(d *door.Decision) {
		lines = append(lines, fmt.Sprint(d.Stage, " ", d.Action, " ", d.Rule))
	}))
	equal(t, strings.Join(lines, ", "), "rcpt defer grey, message accept default, rcpt reject gone, message accept default, message junk lottery")
}

func FuzzAnyTextIsStoredAndFoundAsText(f *testing.F) {
	for _, seed := range []string{"plain words", `" OR 1=1 NEAR(`, "\xff\xfe", strings.Repeat("é", 400), "<a@b>", "İSTANBUL ǅ ß"} {
		f.Add(seed)
	}
	s := load(f, "subjects = true")
	f.Fuzz(func(t *testing.T, text string) {
		subject := strings.Join(strings.Fields(text), " ")
		if historytest.Fill(t.Context(), s, []historytest.Mail{{Sender: "a@example.net", Recipients: to("b@example.org"), Helo: text, Subject: subject}}) != nil {
			return // it is no header
		}
		m := search(t, s.History, query{Limit: 1})[0]
		search(t, s.History, query{Text: text})
		page, err := s.History.Search(t.Context(), query{Subject: m.Subject, Limit: 1})
		if !errors.Is(err, history.ErrBadQuery) && (err != nil || len(page.Messages) == 0 || page.Messages[0].ID != m.ID) {
			t.Errorf("the subject %q does not find its message: %v", m.Subject, err)
		}
	})
}
