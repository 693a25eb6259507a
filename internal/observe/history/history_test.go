package history_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/observe/history"
	"github.com/postern/postern/internal/observe/mtalog"
	"github.com/postern/postern/internal/testkit/dbtest"
	"github.com/postern/postern/internal/testkit/historytest"
	"github.com/postern/postern/internal/testkit/policytest"
)

var monday = time.Date(2026, 1, 5, 10, 0, 0, 0, time.UTC)

const rules = `
hostname      = "mx.example.org"
local_domains = ["example.org", "example.com"]
relay.enabled = true

[message]
mixed   = "divert"
junk_to = "{local}+Junk@{domain}"

[[rule]]
name       = "gone"
recipient = ["old@example.org"]
action     = "reject"

[[rule]]
name    = "grey"
sender = ["slow.example"]
action  = "greylist"

[[rule]]
name   = "lottery"
when   = 'recipient.domain == "example.com" && header("Subject") contains "Lottery"'
action = "junk"

[[rule]]
name   = "trial"
when   = 'sender.domain == "example.net"'
action = "hold"
shadow = true
`

func load(t testing.TB, keys string) *setup.Setup {
	t.Helper()
	return policytest.Load(t, rules+"\n[history]\n"+keys)
}

// inBoth runs a test on SQLite and on PostgreSQL.
func inBoth(t *testing.T, keys string, test func(*testing.T, *setup.Setup)) {
	t.Parallel()
	t.Run("sqlite", func(t *testing.T) { test(t, load(t, keys)) })
	t.Run("postgres", func(t *testing.T) {
		test(t, load(t, fmt.Sprintf("url = %q\n%s", dbtest.Postgres(t).OwnersURL(), keys)))
	})
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func to(recipients ...string) []string { return recipients }

// fillWeek stores one message of each kind. Its Message-ID is its name.
func fillWeek(t testing.TB, s *setup.Setup) {
	t.Helper()
	at := func(hours float64) time.Time { return monday.Add(time.Duration(hours * float64(time.Hour))) }
	check(t, historytest.Fill(t.Context(), s, []historytest.Mail{
		{
			Time: at(0), MessageID: "plain", QueueID: "4A1", Client: "203.0.113.9", Sender: "bounces-7@lists.example.net",
			From: "Ann <Ann@example.net>", Subject: "=?utf-8?q?Caf=C3=A9_invoice,_50%_off?=", Recipients: to("bob+news@example.org"), Delivered: true,
		},
		{Time: at(1), MessageID: "grey", Sender: "sam@slow.example", Recipients: to("bob@example.org")},
		{Time: at(1.5), MessageID: "grey", Sender: "sam@slow.example", Subject: "請求書の送付", Recipients: to("bob@example.org"), Delivered: true},
		{
			Time: at(2), MessageID: "shared", Client: "2001:db8::1", Sender: "win@example.net", Subject: "Lottery",
			Recipients: to("old@example.org", "eve@example.org", "cy@example.com"), Delivered: true,
		},
		{
			Time: at(25), MessageID: "out", Login: "Bob@example.org", Sender: "bob@example.org", Subject: "Lottery invoice",
			Recipients: to("nobody@far.example", "cy@example.com"), Delivered: true,
			Log: []mtalog.Event{{Status: mtalog.Bounced, Recipient: "nobody@far.example", Reply: "550 5.1.1 No such user"}},
		},
		{Time: at(26), MessageID: "forged", Sender: "boss@example.com", Subject: "'; DROP TABLE x; -- ? \"a\" OR *", Recipients: to("eve@example.org")},
	}))
}

func search(t testing.TB, s *history.Store, q history.Query) []*history.Message {
	t.Helper()
	page, err := s.Search(t.Context(), q)
	check(t, err)
	return page.Messages
}

func names(messages []*history.Message) string {
	var ids []string
	for _, m := range messages {
		ids = append(ids, m.MessageID)
	}
	return strings.Join(ids, " ")
}

// endings sums the whole history up, oldest first.
func endings(t testing.TB, s *history.Store, scope ...string) string {
	t.Helper()
	var messages []string
	for _, m := range slices.Backward(search(t, s, history.Query{Scope: scope})) {
		var recipients []string
		for _, r := range m.Recipients {
			text := fmt.Sprintf("%s %s", strings.TrimSuffix(r.Address, "@example.org"), r.Ending)
			if r.Attempts > 1 {
				text += fmt.Sprintf(" x%d", r.Attempts)
			}
			recipients = append(recipients, text)
		}
		messages = append(messages, strings.Join(recipients, ", "))
	}
	return strings.Join(messages, " | ")
}

const weekEndings = "bob+news delivered | bob delivered x2 | old refused, eve delivered, cy@example.com junked | " +
	"nobody@far.example bounced, cy@example.com junked | eve accepted"

func equal[T comparable](t testing.TB, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("\n got %v\nwant %v", got, want)
	}
}

func TestMistakesInTheSectionNameTheKey(t *testing.T) {
	for keys, want := range map[string]string{
		`url = "mysql://u:secret@db/x"`:       "history.url: it must begin with sqlite: or postgres://",
		`url = "postgres://u:secret@db:x/x"`:  "history.url: it is not a URL",
		`url = "sqlite://history.db"`:         "write sqlite:FILE",
		`keep = "5m"`:                         "history.keep must be at least 1h",
		`max_size = 1000`:                     "history.max_size must be at least 1MB",
		"url='postgres://db'\nmax_size='1GB'": "bounds only an SQLite file",
	} {
		_, err := setup.Parse("p.toml", []byte("[history]\n"+keys), setup.Options{})
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "secret") {
			t.Errorf("%s: got %v, want %q", keys, err, want)
		}
	}
}

func TestAReloadKeepsTheStoreOrAsksForARestart(t *testing.T) {
	first, err := setup.Parse("p.toml", []byte("[history]"), setup.Options{})
	check(t, err)
	defer func() { check(t, first.Close()) }()
	for policy, restarts := range map[string]bool{
		"[history]\nkeep = '2d'": false, "": true, "[history]\nurl = 'sqlite:b.db'": true, "[history]\nmta_log = 'journal'": true,
	} {
		_, err := setup.Parse("p.toml", []byte(policy), setup.Options{Previous: first})
		if restarts != (err != nil && strings.Contains(err.Error(), "takes a restart")) {
			t.Errorf("%q: %v", policy, err)
		}
	}
}
