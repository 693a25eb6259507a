package console_test

import (
	"strings"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/postern/postern/e2e/lab"
	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/testkit/consoletest"
	"github.com/postern/postern/internal/testkit/proctest"
)

func TestHeldMailOfPostfixInABrowser(t *testing.T) {
	l := lab.New(t)
	socket := l.WriteFile("helper/README", "") + ".sock"
	s := startSite(t, l, consoletest.Policy+lab.BothDoors, "queue = '"+socket+"'\n", func(s *setup.Setup) { consoletest.AddUsers(t, s) })
	inbox := l.Sink()
	mx := l.Postfix(lab.PostfixConfig{
		Postern: s.postern, Wiring: []string{"policy.cf", "milter.cf"}, NextHop: inbox.Addr, Settings: "relay_domains = zebra.example",
	})

	s.open("/held").logIn(consoletest.Postmaster).shows("The queue cannot be read", "No queue helper listens").inspect("held-no-helper")
	l.Start(lab.Binary(t, lab.Serve), "queue-helper", "--mta", "postfix", "--mta-config", mx.Dir, "--listen", socket, "--user", "root").WaitOutput(`"msg":"ready"`)
	s.open("/held").shows("Nothing is held")

	hold := func(subject string, recipients ...string) (queueID string) {
		reply := lab.Dial(t, "127.0.0.9", mx.Addr).Hello("mail.billing.example").Send(lab.Message(subject), "pay@billing.example", recipients...)
		reply.Expect("250")
		_, queueID, _ = strings.Cut(reply.Text, "queued as ")
		return queueID
	}
	wanted, unwanted := hold("Invoice 41", "bob@example.org"), hold("Invoice 42", "bob@example.org")
	shared := hold("Invoice 43", "bob@example.org", "zoe@zebra.example")
	proctest.WaitFor(t, "the history to know why", func() bool { return strings.Count(s.open("/held").text(), "invoices from strangers") == 3 })
	s.shows("Invoice 41", "sent by pay@billing.example", "sender.domain = billing.example", "zoe@zebra.example").inspect("held")

	s.follow("#logout").logIn(consoletest.Customer).open("/held").shows("Only the site's postmaster").lacks(consoletest.Secret)
	s.press("Release " + wanted).shows(wanted + " is released").lacks("Invoice 41")
	inbox.Wait(t, "bob@example.org") // though Postfix would run its queue only in an hour
	s.logged("release", consoletest.Customer, wanted)

	s.do(chromedp.Click(s.find(`summary[aria-label="Delete ` + unwanted + `"]`))).inspect("held-delete")
	s.follow("details[open] button").shows(unwanted + " is deleted").lacks("Invoice 42")
	s.logged("delete", consoletest.Customer, unwanted)

	s.follow("#logout").logIn(consoletest.Postmaster).open("/held").press("Release " + shared).shows("Nothing is held")
	inbox.Wait(t, "zoe@zebra.example")
	mx.WaitIdle(t)
	inbox.Expect(t, "Invoice 41", "bob@example.org")
	inbox.Expect(t, "Invoice 42")
	inbox.Expect(t, "Invoice 43", "bob@example.org", "zoe@zebra.example")

	s.travel("America/Denver")
}
