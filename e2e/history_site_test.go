package e2e_test

import (
	"cmp"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/e2e/lab"
	"github.com/postern/postern/internal/observe/history"
	"github.com/postern/postern/internal/testkit/proctest"
)

const historyRules = `
local_domains = ["example.org"]

[message]
junk_to = "{local}+Junk@{domain}"

[[rule]]
name      = "left"
recipient = "old@example.org"
action    = "reject"

[[rule]]
name     = "grey"
sender   = "slow.example"
action   = "greylist"
greylist = { delay = "1s" }

[[rule]]
sender = "held.example"
action = "hold"

[[rule]]
name   = "virus"
sender = "infected.example"
when   = 'header("Subject") != ""'
action = "reject"

[[rule]]
name   = "spam"
sender = "spam.example"
action = "junk"

[[rule]]
name      = "strict"
recipient = "zoe@example.org"
when      = 'header("Subject") contains "lottery"'
action    = "reject"
`

// historySite is a stock MTA whose log Postern follows. It knows bob, zoe, old, gone and full, and the
// aliases sales (for x@other.example) and team (for carol and gone, at box.example).
type historySite struct{ mailSite }

type historyOptions struct {
	hostname string
	keys     string        // more lines for [history], and more sections
	mtaLog   string        // default: the MTA's file
	programs []lab.Program // default: postern serve
	postfix  string        // more settings, in which {ip} is the server's address
}

func startHistorySite(l *lab.Lab, via column, o historyOptions) historySite {
	s := historySite{mailSite{Lab: l, via: via, inbox: l.Sink(), postern: l.Postern("")}}
	s.inbox.Refuse("gone@example.org", 550, "No such mailbox")
	s.inbox.Refuse("gone@box.example", 550, "No such mailbox")
	s.inbox.Refuse("full@example.org", 452, "Mailbox full")
	const team = "carol@box.example, gone@box.example"
	switch via {
	case viaPostfix:
		ip := lab.NewIP()
		s.mx = l.Postfix(lab.PostfixConfig{IP: ip, Postern: s.postern, NextHop: s.inbox.Addr, Wiring: wiredBoth.files, Settings: `
local_recipient_maps = inline:{bob=1, zoe=1, old=1, gone=1, full=1}
virtual_alias_maps = inline:{ sales@example.org=x@other.example, { team@example.org = ` + team + ` } }
` + strings.ReplaceAll(o.postfix, "{ip}", ip)})
	case viaExim:
		s.mx = l.WiredExim(lab.WiredEximConfig{Postern: s.postern, NextHop: s.inbox.Addr,
			Aliases: "sales: x@other.example\nteam: " + team + "\n", Mailboxes: "local_parts = bob : bob+Junk : zoe : old : gone : full"})
	case viaSendmail:
		table := l.WriteFile("virtusertable", "sales@example.org|x@other.example\nteam@example.org|team\nnosuch@example.org|error:nouser User unknown\n")
		s.mx = l.Sendmail(lab.SendmailConfig{Postern: s.postern, NextHop: s.inbox.Addr, Syslog: true, Access: lab.FrequentClients, Aliases: "team: " + team + "\n",
			Settings: "FEATURE(`virtusertable', `text -k0 -v1 -z| " + table + "')\nVIRTUSER_DOMAIN(`example.org')"})
	}
	if o.programs == nil {
		o.programs = []lab.Program{lab.Serve}
	}
	s.postern.WritePolicy(fmt.Sprintf("hostname = %q\n%s%s\n[history]\nmta_log = %q\n%s",
		cmp.Or(o.hostname, lab.Hostname), historyRules, via.doors(), cmp.Or(o.mtaLog, s.mx.LogFile()), o.keys))
	s.postern.Start(o.programs...)
	return s
}

// offer sends a message whose From is "NAME@from.example", if any recipient passes. It
// returns the class of each reply, as in "52 2" for a refused RCPT, a good one and the data.
func (s historySite) offer(t *testing.T, sender, subject string, recipients ...string) (replies string) {
	t.Helper()
	name, _, _ := strings.Cut(sender, "@")
	message := "From: " + name + "@from.example\nSubject: " + subject + "\nDate: " + time.Now().Format(time.RFC1123Z) + "\n\nHello.\n"
	if subject != "no Message-ID" {
		message = "Message-ID: <" + name + "@id.example>\n" + message
	}
	c := lab.Dial(t, strangerIP, s.mx.Addr)
	c.Mail(sender).Expect("250")
	for _, recipient := range recipients {
		replies += c.Rcpt(recipient + "@example.org").String()[:1]
	}
	if strings.Contains(replies, "2") {
		replies += " " + c.Data(message).String()[:1]
	}
	c.Command("QUIT")
	return replies
}

func (s historySite) expectOffer(t *testing.T, want, sender, subject string, recipients ...string) {
	t.Helper()
	if got := s.offer(t, sender, subject, recipients...); got != want {
		t.Fatalf("the replies for %s are %q, want %q", sender, got, want)
	}
}

// waitOutGreylisting waits for the delay, since an early retry would be one more attempt.
func waitOutGreylisting(t *testing.T, deferred time.Time) {
	proctest.WaitFor(t, "the greylisting delay", func() bool { return time.Since(deferred) > 2*time.Second })
}

// why returns the records that "postern why" finds, oldest first.
func (s historySite) why(t *testing.T, flags ...string) (records []history.Message) {
	t.Helper()
	args := slices.Concat([]string{"why", "--history", "--json", "--last", "0", "--config", s.postern.Config}, flags)
	output, _ := s.Command(lab.Binary(t, lab.Serve), args...).Output() // finding nothing is a failure too
	for line := range strings.Lines(string(output)) {
		var m history.Message
		if err := json.Unmarshal([]byte(line), &m); err != nil {
			t.Fatalf("%v in %s", err, line)
		}
		records = append(records, m)
	}
	slices.Reverse(records)
	return records
}

// endingsOf gives a line such as "ann: bob delivered x2, old refused" for each record, sorted.
func endingsOf(records []history.Message) (lines []string) {
	for _, m := range records {
		var recipients []string
		for _, r := range m.Recipients {
			text := strings.TrimSuffix(r.Address, "@example.org") + " " + string(r.Ending)
			if r.Attempts > 1 {
				text += fmt.Sprintf(" x%d", r.Attempts)
			}
			recipients = append(recipients, text)
		}
		slices.Sort(recipients)
		name, _, _ := strings.Cut(m.Sender, "@")
		lines = append(lines, name+": "+strings.Join(recipients, ", "))
	}
	slices.Sort(lines)
	return lines
}

// waitHistory waits until the history has these records and no others.
func (s historySite) waitHistory(t *testing.T, want ...string) {
	t.Helper()
	want = slices.Sorted(slices.Values(want))
	var got []string
	defer func() {
		if t.Failed() {
			t.Logf("the history has\n%s\nand should have\n%s", strings.Join(got, "\n"), strings.Join(want, "\n"))
		}
	}()
	var asked time.Time
	proctest.WaitFor(t, "the history", func() bool {
		if time.Since(asked) < 250*time.Millisecond { // it is written only twice a second
			return false
		}
		got, asked = endingsOf(s.why(t, "--since", "1h")), time.Now()
		return slices.Equal(got, want)
	})
}

// expectWholeHistory is waitHistory after a last refusal, which only the log tells of. So
// no line that is still to be read could add a double.
func (s historySite) expectWholeHistory(t *testing.T, want ...string) {
	t.Helper()
	s.mx.WaitIdle(t)
	s.expectOffer(t, "5", "last@example.net", "", "nosuch")
	s.waitHistory(t, append(want, "last: nosuch refused")...)
}

// only returns the first recipient of the one record that flags find.
func (s historySite) only(t *testing.T, flags ...string) history.Recipient {
	t.Helper()
	records := s.why(t, flags...)
	if len(records) != 1 {
		t.Fatalf("%q finds %q", flags, endingsOf(records))
	}
	return records[0].Recipients[0]
}
