package e2e_test

import (
	"strings"
	"testing"

	"github.com/postern/postern/e2e/lab"
	"github.com/postern/postern/internal/testkit/proctest"
)

var postfixOutages = []struct {
	wiring postfixWiring
	down   lab.Program
}{
	{wiredAlone, lab.Policyd},
	{wiredBoth, lab.Policyd},
	{wiredBoth, lab.Milterd},
	{wiredServe, lab.Serve},
}

func TestPostfixDefersWhileADaemonIsDown(t *testing.T) {
	t.Parallel()
	for _, tc := range postfixOutages {
		t.Run(tc.wiring.name+" without "+string(tc.down), func(t *testing.T) {
			s := tc.wiring.start(lab.New(t), officePolicy)
			s.postern.Daemon(tc.down).Stop()

			lab.Dial(t, strangerIP, s.mx.Addr).Try(outsideSender, outsideRecipient).Expect("4")
			lab.Dial(t, strangerIP, s.mx.Addr).Try(outsideSender, "bob@example.org").Expect("4")
			lab.Dial(t, officeIP, s.mx.Addr).Try(lab.Login, outsideRecipient).Expect("4")
			lab.DialProxied(t, "127.0.0.2", strangerIP, s.mx.Port(2525)).Try(outsideSender, outsideRecipient).Expect("4")

			s.postern.Start(tc.down)
			c := lab.Dial(t, strangerIP, s.mx.Addr)
			c.Try(outsideSender, outsideRecipient).Expect("530 5.7.0")
			c.Send(lab.Message("back"), outsideSender, "bob@example.org").Expect("250")
			s.expectDelivered(t, "back", "bob@example.org")
		})
	}
}

func TestPostfixDefersAMessageWhoseDaemonIsKilled(t *testing.T) {
	eachPostfixWiring(t, func(t *testing.T, w postfixWiring) {
		s := w.start(lab.New(t), officePolicy)
		c := lab.Dial(t, strangerIP, s.mx.Addr)
		c.Mail(outsideSender).Expect("250")
		c.Rcpt("bob@example.org").Expect("250")

		s.postern.Daemon(w.daemons[len(w.daemons)-1]).Kill() // the one that judges the message
		c.Data(lab.Message("unjudged")).Expect("4")
		s.expectDelivered(t, "unjudged")
	})
}

const blockedSendersRule = `
[[rule]]
name   = "blocked senders"
sender = "file:blocked.txt"
action = "reject"
`

func TestPostfixFollowsAListAsItChanges(t *testing.T) {
	eachPostfixWiring(t, func(t *testing.T, w postfixWiring) {
		l := lab.New(t)
		postern := l.Postern(officePolicy + blockedSendersRule + w.doors)
		postern.WriteFile("blocked.txt", "old.example\n")
		s := w.startWith(l, postern)
		c := lab.Dial(t, strangerIP, s.mx.Addr)
		c.Try("a@old.example", "bob@example.org").Expect("550 5.7.1")
		c.Try("a@new.example", "bob@example.org").Expect("250")

		postern.WriteFile("blocked.txt", "new.example\n")
		proctest.WaitFor(t, "every door to drop the old entry", func() bool {
			return c.Try("a@old.example", "bob@example.org").Code == 250
		})
		c.Try("a@new.example", "bob@example.org").Expect("550 5.7.1")

		postern.WriteFile("blocked.txt", "old.example\nnot an address\n")
		for _, daemon := range w.daemons {
			postern.Daemon(daemon).WaitLine(t, "blocked.txt:2")
		}
		c.Try("a@old.example", "bob@example.org").Expect("250")
		c.Try("a@new.example", "bob@example.org").Expect("550 5.7.1")
	})
}

func TestPostfixIsNotOpenedByAChangedList(t *testing.T) {
	l := lab.New(t)
	postern := l.Postern(strings.Replace(officePolicy, "127.0.10.0/24", "file:office.txt", 1) + wiredServe.doors)
	postern.WriteFile("office.txt", "127.0.10.0/24\n")
	s := wiredServe.startWith(l, postern)

	postern.WriteFile("office.txt", "0.0.0.0/1\n128.0.0.0/1\n")
	postern.Daemon(lab.Serve).WaitLine(t, "office.txt", `"level":"WARN"`)
	lab.Dial(t, strangerIP, s.mx.Addr).Try(outsideSender, outsideRecipient).Expect("530 5.7.0")
	lab.Dial(t, officeIP, s.mx.Addr).Try(outsideSender, outsideRecipient).Expect("250")
}

func TestPostfixKeepsTheOldPolicyAfterABadReload(t *testing.T) {
	eachPostfixWiring(t, func(t *testing.T, w postfixWiring) {
		policy := func(blocked, action string) string {
			return officePolicy + "[[rule]]\nname = 'blocked'\nsender = '" + blocked + "'\naction = '" + action + "'\n"
		}
		s := w.start(lab.New(t), policy("old.example", "reject"))
		c := lab.Dial(t, strangerIP, s.mx.Addr)

		s.postern.WritePolicy(policy("new.example", "rejetc") + w.doors)
		for _, daemon := range w.daemons {
			if line := s.postern.Daemon(daemon).Reload(t); !strings.Contains(line, "postern.toml:11") || !strings.Contains(line, "did you mean") {
				t.Errorf("%s logged %s, want the place of the error and the right spelling", daemon, line)
			}
		}
		c.Try("a@old.example", "bob@example.org").Expect("550 5.7.1")
		c.Try("a@new.example", "bob@example.org").Expect("250")

		s.postern.WritePolicy(policy("new.example", "reject") + w.doors)
		for _, daemon := range w.daemons {
			s.postern.Daemon(daemon).Reload(t)
		}
		c.Try("a@old.example", "bob@example.org").Expect("250")
		c.Try("a@new.example", "bob@example.org").Expect("550 5.7.1")
	})
}

func TestPostfixMessageKeepsItsPolicyAcrossAReload(t *testing.T) {
	s := wiredServe.start(lab.New(t), officePolicy)
	c := lab.Dial(t, strangerIP, s.mx.Addr)
	c.Mail(outsideSender).Expect("250")
	c.Rcpt("bob@example.org").Expect("250")

	s.postern.WritePolicy(officePolicy + `
[[rule]]
name   = "closed"
when   = 'header("Subject") != ""'
action = "reject"
` + wiredServe.doors)
	s.postern.Daemon(lab.Serve).Reload(t)
	c.Data(lab.Message("begun before")).Expect("250")
	c.Send(lab.Message("begun after"), outsideSender, "bob@example.org").Expect("550 5.7.1")
	s.expectDelivered(t, "begun before", "bob@example.org")
}
