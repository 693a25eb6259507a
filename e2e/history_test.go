package e2e_test

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/e2e/lab"
	"github.com/postern/postern/internal/observe/history"
	"github.com/postern/postern/internal/testkit/dbtest"
	"github.com/postern/postern/internal/testkit/proctest"
)

func TestHistoryHasOneRecordForEachMessage(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		via      column
		programs []lab.Program
	}{
		"Postfix":                      {via: viaPostfix},
		"Postfix, policyd and milterd": {viaPostfix, []lab.Program{lab.Policyd, lab.Milterd}},
		"Exim":                         {via: viaExim},
		"sendmail":                     {via: viaSendmail},
	} {
		t.Run(name, func(t *testing.T) {
			s := startHistorySite(lab.New(t), c.via, historyOptions{programs: c.programs})
			s.expectOffer(t, "4", "grey@slow.example", "Hello", "bob")
			deferred := time.Now()
			s.expectOffer(t, "2 2", "plain@example.net", "Hello", "bob")
			s.expectOffer(t, "5", "refused@example.net", "Hello", "old")
			s.expectOffer(t, "2 5", "virus@infected.example", "Hello", "bob")
			s.expectOffer(t, "2 2", "junk@spam.example", "Hello", "bob")
			s.expectOffer(t, "2 2", "bounce@example.net", "Hello", "gone")
			s.expectOffer(t, "5", "unknown@example.net", "Hello", "nosuch")
			s.expectOffer(t, "2 2", "forward@example.net", "Hello", "sales")
			s.expectOffer(t, "22 2", "alias@example.net", "Hello", "team", "sales")
			s.expectOffer(t, "52 2", "first@example.net", "Hello", "old", "bob")
			s.expectOffer(t, "255 2", "second@example.net", "Hello", "bob", "old", "nosuch")
			s.expectOffer(t, "24 2", "split@example.net", "A lottery", "bob", "zoe")
			s.expectOffer(t, "2 5", "split@example.net", "A lottery", "zoe")
			waitOutGreylisting(t, deferred)
			s.expectOffer(t, "2 2", "grey@slow.example", "Hello", "bob")

			s.expectWholeHistory(t,
				"grey: bob delivered x2",
				"plain: bob delivered",
				"refused: old refused",
				"virus: bob refused",
				"junk: bob junked",
				"bounce: gone bounced", ": bounce@example.net delivered",
				"unknown: nosuch refused",
				"forward: sales delivered",
				"alias: sales delivered, team bounced", ": alias@example.net delivered",
				"first: bob delivered, old refused",
				"second: bob delivered, nosuch refused, old refused",
				"split: bob delivered, zoe refused x2",
			)

			for _, search := range []struct {
				flags       string
				ending      history.Ending
				rule, reply string // the last is the log's
			}{
				{"--from plain@from.example", history.Delivered, "default", "OK: queued"},
				{"--from grey@from.example", history.Delivered, "default", "OK: queued"},
				{"--from junk@from.example", history.Junked, "spam", "OK: queued"},
				{"--from virus@from.example", history.Refused, "virus", ""},
				{"--from refused@example.net --to old@example.org", history.Refused, "left", ""},
				{"--to gone@example.org", history.Bounced, "default", "No such mailbox"},
				{"--to team@example.org", history.Bounced, "default", "No such mailbox"},
				{"--from unknown@example.net --to nosuch@example.org", history.Refused, "", "550"},
			} {
				r := s.only(t, strings.Fields(search.flags)...)
				if r.Ending != search.ending || search.rule != "" && r.Rule != search.rule ||
					search.reply != "" && (r.Delivery == nil || !strings.Contains(r.Delivery.Reply, search.reply)) {
					t.Errorf("%s finds %+v, with the delivery %+v", search.flags, r, r.Delivery)
				}
			}
		})
	}
}

func TestHistoryFollowsACopyToItsNextQueueID(t *testing.T) {
	t.Parallel()
	const reinjection = "content_filter = scan:[{ip}]:10025\nscan unix - - y - - smtp\n10025 inet n - y - - smtpd -o content_filter= -o mynetworks=127.0.0.0/8"
	for name, settings := range map[string]string{
		"a content filter":              reinjection + " -o smtpd_milters= -o smtpd_relay_restrictions=permit_mynetworks,reject -o smtpd_recipient_restrictions=\n",
		"a filter that Postern follows": reinjection + "\nenable_long_queue_ids = yes\n",
		"/etc/aliases":                  "local_transport = local\nalias_maps = inline:{bob=bob@box.example, gone=gone@box.example}\nvirtual_alias_maps = inline:{sales@example.org=gone@example.org}\n",
	} {
		t.Run(name, func(t *testing.T) {
			s := startHistorySite(lab.New(t), viaPostfix, historyOptions{postfix: settings, keys: "[relay]\nenabled = true\nnetworks = [\"127.100.0.0/16\"]\n"})
			s.expectOffer(t, "2 2", "plain@example.net", "Hello", "bob")
			s.expectOffer(t, "22 2", "bounce@example.net", "Hello", "gone", "bob")
			s.expectOffer(t, "2 2", "bare@example.net", "no Message-ID", "gone")
			s.inbox.Refuse("x@other.example", 550, "No such mailbox")
			s.expectOffer(t, "2 2", "alias@example.net", "Hello", "sales")
			s.expectWholeHistory(t, "plain: bob delivered", "alias: sales bounced", ": alias@example.net delivered",
				"bounce: bob delivered, gone bounced", ": bounce@example.net delivered",
				"bare: gone bounced", ": bare@example.net delivered")
		})
	}
}

func TestHistoryLearnsWhatHappenedWhilePosternWasStopped(t *testing.T) {
	eachColumn(t, threeMTAs, func(t *testing.T, via column) {
		s := startHistorySite(lab.New(t), via, historyOptions{keys: "[events]\nfile = \"events\"\n"})
		s.expectOffer(t, "2 2", "late@example.net", "Hello", "full")
		s.expectOffer(t, "2 2", "go@held.example", "Hello", "bob")
		s.expectOffer(t, "2 2", "no@held.example", "Hello", "bob")
		s.waitHistory(t, "late: full delayed", "go: bob held", "no: bob held")
		s.postern.Daemon(lab.Serve).Stop()

		helper := s.startQueueHelper(t)
		ids := map[string]string{}
		for _, m := range waitHeld(t, helper, 2) {
			ids[m.Sender] = m.QueueID
		}
		if err := errors.Join(helper.Release(t.Context(), ids["go@held.example"]), helper.Delete(t.Context(), ids["no@held.example"])); err != nil {
			t.Fatal(err)
		}
		s.inbox.Refuse("full@example.org", 250, "")
		s.mx.Drain(t)

		s.postern.Start(lab.Serve)
		s.expectWholeHistory(t, "late: full delivered", "go: bob delivered", "no: bob discarded")
		proctest.WaitFor(t, "the delivery among the events", func() bool {
			events, _ := os.ReadFile(strings.TrimSuffix(s.postern.Config, "postern.toml") + "events") // it may not be there yet
			return strings.Contains(string(events), `"status":"sent","source":"log"`)
		})
	})
}

func TestTwoHostsShareOneHistory(t *testing.T) {
	l := lab.New(t)
	shared := fmt.Sprintf("url = %q\n[state]\nurl = \"sqlite:%s\"\n", dbtest.Postgres(t).OwnersURL(), l.WriteFile("state.db", ""))
	one := startHistorySite(l, viaPostfix, historyOptions{hostname: "mx1.example.org", keys: shared})
	two := startHistorySite(l, viaExim, historyOptions{hostname: "mx2.example.org", keys: shared})

	one.expectOffer(t, "4", "grey@slow.example", "Hello", "bob")
	deferred := time.Now()
	one.expectOffer(t, "2 2", "one@example.net", "Hello", "bob")
	two.expectOffer(t, "2 2", "two@example.net", "Hello", "bob")
	waitOutGreylisting(t, deferred)
	two.expectOffer(t, "2 2", "grey@slow.example", "Hello", "bob")

	want := []string{"grey: bob delivered x2", "one: bob delivered", "two: bob delivered"}
	one.expectWholeHistory(t, want...)
	two.expectWholeHistory(t, append(want, "last: nosuch refused")...)
	if m := one.why(t, "--from", "grey@from.example"); len(m) != 1 || m[0].Host != "mx2.example.org" {
		t.Errorf("the first host finds %+v", m)
	}
}
