// Package consoletest is a site for the console's tests, with two domains that must
// learn nothing of each other. All that belongs to the other one has Secret in it.
package consoletest

import (
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/postern/postern/internal/console/users"
	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/observe/mtalog"
	"github.com/postern/postern/internal/state/contacts"
	"github.com/postern/postern/internal/state/locks"
	"github.com/postern/postern/internal/testkit/historytest"
)

// The users, who all have the same password.
const (
	Postmaster = "postmaster"
	Reader     = "reader" // of the whole site, read-only
	Customer   = "olga"   // of example.org
	Password   = "correct horse"
)

const (
	// Secret is in the other domain's name, and in its senders, subjects and rules.
	Secret = "zebra"
	// Hostile is a subject that tries to be a formula, markup and SQL, and to read backwards.
	Hostile = `=1+1 <img src=x onerror="document.title='run'"> '; DROP TABLE postern_messages; -- ` + "\u202egnp.exe"
)

// Policy lacks only the doors and [console].
const Policy = `
hostname = "mx.example.org"
local_domains = ["example.org", "zebra.example"]
relay.enabled = true
message = { mixed = "retry", split_limit = 0, junk_to = "{local}+Junk@{domain}" }
history = { url = "sqlite:history.db", subjects = true }
contacts.learn = "180d"

[accounts]

[[rule]]
name   = "per login"
action = "limit"
limit  = { by = "client.login", max = 10, per = "1d", unit = "recipients", lock = "24h" }

[[rule]]
name   = "blocked by the recipient"
when   = 'client.login == "" && sender.contact == "blocked"'
action = "reject"

[[rule]]
name   = "bare greeting"
when   = 'client.helo == "localhost"'
action = "reject"
shadow = true

[[rule]]
name   = "offers"
when   = 'sender.domain == "deals.example"'
action = "junk"

[[rule]]
name   = "invoices from strangers"
when   = 'sender.domain == "billing.example"'
action = "hold"

[[destination]]
match = "zebra.example"
rule  = [
  { name = "zebra's own rule", when = 'sender.domain == "zebra-foe.example"', action = "reject" },
  { name = "zebra's quarantine", when = 'sender.domain == "press.example"', action = "hold" },
]
`

var hash = sync.OnceValues(func() (users.Hash, error) { return users.HashPassword(Password) })

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// AddUsers adds the three users.
func AddUsers(t testing.TB, s *setup.Setup) {
	t.Helper()
	for _, u := range []users.User{{Name: Postmaster}, {Name: Reader, ReadOnly: true}, {Name: Customer, Domains: []string{"example.org"}}} {
		var err error
		u.Hash, err = hash()
		must(t, err)
		_, err = users.Directory{Values: s.Store}.Add(t.Context(), time.Now(), u)
		must(t, err)
	}
}

// Fill gives a site of Policy its users, contacts and locks, and the mail of the day before now.
func Fill(t testing.TB, s *setup.Setup, now time.Time) {
	t.Helper()
	AddUsers(t, s)
	must(t, s.Services.Contacts.SetAll(t.Context(), now, []contacts.Entry{
		{Owner: "bob@example.org", Sender: "pest@example.net", Opinion: contacts.Blocked},
		{Owner: "bob@example.org", Sender: "partner.example", Opinion: contacts.Allowed},
		{Owner: "zoe@zebra.example", Sender: "zebra-friend@example.net", Opinion: contacts.Allowed},
	}))
	must(t, historytest.Fill(t.Context(), s, append(everyday(now), notable(now)...)))
	for _, login := range []string{"dan@example.org", "zak@zebra.example"} {
		lock, err := locks.OnLogin(login, now, 24*time.Hour)
		must(t, err)
		_, err = s.Services.Locks.Set(t.Context(), &lock)
		must(t, err)
	}
}

// Everyday is how many messages go to team@example.org: more than one page.
const Everyday = 70

func everyday(now time.Time) (mail []historytest.Mail) {
	senders := []string{"news@paper.example", "ci@build.example", "news@paper.example", "offers@deals.example", "kim@partner.example"}
	for i := range Everyday {
		age := time.Duration(Everyday*Everyday-i*i)*16*time.Second + 2*time.Hour
		mail = append(mail, historytest.Mail{
			Time: now.Add(-age), Sender: senders[i%len(senders)], Recipients: []string{"team@example.org"},
			Subject: fmt.Sprint("Bulletin ", i), Delivered: true,
		})
	}
	return mail
}

func notable(now time.Time) []historytest.Mail {
	to := func(recipients ...string) []string { return recipients }
	mail := []historytest.Mail{
		{Sender: "zebra-pal@example.net", Recipients: to("zoe@zebra.example"), Subject: "Zebra merger", QueueID: "2EB2A00001", Client: "198.51.100.77"},
		{Sender: "x@zebra-foe.example", Recipients: to("zoe@zebra.example")},
		{Sender: "zoe@zebra.example", Login: "zoe@zebra.example", Recipients: to("zebra-bank@example.net"), Subject: "Zebra payroll"},
		{Sender: "ann@example.org", Login: "ann@example.org", Recipients: to("kim@partner.example", "gone@partner.example"), Subject: "Minutes", TLS: true,
			Log: []mtalog.Event{{Status: mtalog.Bounced, Recipient: "gone@partner.example", Relay: "mx.partner.example", Reply: "550 5.1.1 No such user"}}},
		{Sender: "eve@example.org", Login: "eve@example.org", Subject: "You have won", Recipients: to("a@x.example", "b@x.example", "c@x.example",
			"d@x.example", "e@x.example", "f@x.example", "g@x.example", "h@x.example", "i@x.example", "j@x.example", "k@x.example")},
		{Sender: "pest@example.net", Recipients: to("bob@example.org")},
		{Sender: `"<b>@x"@odd.example`, Helo: "@SUM(1)<script>", Recipients: to("bob@example.org"), Subject: Hostile},
		{Sender: "pay@billing.example", Recipients: to("bob@example.org"), Subject: "Invoice 41", QueueID: "4A10000001", Helo: "localhost"},
		{Sender: "desk@press.example", Recipients: to("bob@example.org", "zoe@zebra.example"), Subject: "Invoice 42", QueueID: "4A10000002",
			Log: []mtalog.Event{{Status: mtalog.Held, Reply: "Held by policy: zebra's quarantine"}}},
		{Sender: "bounce-7@lists.example.net", From: "carol@example.net", Recipients: to("bob@example.org", "zoe@zebra.example"), Subject: "Lunch on Friday?",
			QueueID: "4A10000003", ClientName: "mail.example.net", TLS: true},
	}
	for i := range mail {
		mail[i].Time, mail[i].Delivered = now.Add(time.Duration(i-len(mail))*5*time.Minute), true
	}
	return mail
}
