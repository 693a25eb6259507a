package e2e_test

import (
	"slices"
	"testing"

	"github.com/postern/postern/e2e/lab"
)

// actionsBySender has a sender domain for each action, and two recipients who
// get an action whoever writes.
const actionsBySender = `
[[rule]]
name   = "shield"
sender = "friend@reject.example"
action = "accept"

[[rule]]
name   = "refuse"
sender = "reject.example"
action = "reject"
reply  = "554 5.7.1 No mail from {client.ip}, 100% sure"

[[rule]]
name   = "later"
sender = "defer.example"
action = "defer"

[[rule]]
name        = "gently"
sender      = "soft.example"
action      = "reject"
soft_reject = true

[[rule]]
name   = "on trial"
sender = "shadow.example"
action = "reject"
shadow = true

[[rule]]
name   = "quarantine"
sender = "hold.example"
action = "hold"

[[rule]]
name   = "drop"
sender = "discard.example"
action = "discard"

[[rule]]
name   = "tag"
sender = "header.example"
action = "header"
header = "X-Postern: tagged"

[[rule]]
name   = "second tag"
sender = "header.example"
action = "header"
header = "X-Postern-Too: tagged"

[[rule]]
name   = "spam"
sender = "junk.example"
action = "junk"

[[rule]]
name      = "black hole"
recipient = "void@example.org"
action    = "discard"

[[rule]]
name      = "wary"
recipient = "wary@example.org"
action    = "junk"
`

func TestPostfixCarriesOutEachAction(t *testing.T) {
	eachPostfixWiring(t, func(t *testing.T, w postfixWiring) {
		s := w.start(lab.New(t), officePolicy+actionsBySender)
		both := []string{"bob@example.org", "eve@example.org"}
		send := func(t *testing.T, sender string, deliveredTo ...string) []lab.Delivery {
			t.Helper()
			lab.Dial(t, strangerIP, s.mx.Addr).Send(lab.Message(sender), sender, both...).Expect("250")
			s.expectDelivered(t, sender, deliveredTo...)
			return s.inbox.WithSubject(sender)
		}

		t.Run("refusals", func(t *testing.T) {
			c := lab.Dial(t, strangerIP, s.mx.Addr)
			c.Try("a@reject.example", both[0]).Expect("554 5.7.1", "No mail from 127.0.0.9, 100% sure")
			c.Try("a@defer.example", both[0]).Expect("451 4.7.1")
			c.Try("a@soft.example", both[0]).Expect("450 4.7.1")
			if d := s.postern.Daemon(lab.Policyd).WaitDecision(t, "a@reject.example"); d.Rule != "refuse" {
				t.Errorf("the log names the rule %q, want refuse", d.Rule)
			}
		})
		t.Run("accept", func(t *testing.T) { send(t, "friend@reject.example", both...) })
		t.Run("shadow", func(t *testing.T) {
			send(t, "a@shadow.example", both...)
			s.postern.Daemon(w.daemons[len(w.daemons)-1]).WaitLine(t, `"shadow":[{"rule":"on trial"`)
		})
		t.Run("header", func(t *testing.T) {
			for _, d := range send(t, "a@header.example", both...) {
				expectHeader(t, d, "X-Postern", "tagged")
				expectHeader(t, d, "X-Postern-Too", "tagged")
			}
		})
		t.Run("junk", func(t *testing.T) {
			for _, d := range send(t, "a@junk.example", both...) {
				expectHeader(t, d, "X-Spam-Flag", "YES")
			}
		})
		t.Run("discard", func(t *testing.T) {
			send(t, "a@discard.example")
			if queue := s.mx.Queue(t); len(queue) != 0 {
				t.Errorf("the queue holds %+v, want nothing", queue)
			}
		})
		t.Run("hold", func(t *testing.T) {
			send(t, "a@hold.example")
			queue := s.mx.Queue(t)
			if len(queue) != 1 || !queue[0].Held || !slices.Equal(slices.Sorted(slices.Values(queue[0].Recipients)), both) {
				t.Errorf("the queue holds %+v, want one held message for %q", queue, both)
			}
		})
	})
}

func TestPostfixMilterEditsOneRecipient(t *testing.T) {
	s := wiredBoth.start(lab.New(t), officePolicy+actionsBySender+`
[message]
junk_to = "{local}+Junk@{domain}"
`)
	lab.Dial(t, strangerIP, s.mx.Addr).
		Send(lab.Message("three ways"), outsideSender, "Void@Example.org", "wary+news@example.org", "bob@example.org").Expect("250")
	s.expectDelivered(t, "three ways", "wary+Junk@example.org", "bob@example.org")
	expectHeader(t, s.inbox.Wait(t, "bob@example.org"), "X-Spam-Flag")
}

// policyd can only act on a whole message, so it sends away those who differ.
func TestPostfixWithPolicydAloneSplitsForAnEdit(t *testing.T) {
	l := lab.New(t)
	s := wiredAlone.start(l, officePolicy+actionsBySender)
	sender, bounces := startSendingPostfix(l, "", s.mx.Addr)
	lab.Dial(t, "127.0.0.1", sender.Addr).
		Send(lab.Message("three ways"), outsideSender, "bob@example.org", "void@example.org", "wary@example.org").Expect("250")
	sender.Drain(t)

	s.expectDelivered(t, "three ways", "bob@example.org", "wary@example.org")
	expectHeader(t, s.inbox.Wait(t, "bob@example.org"), "X-Spam-Flag")
	expectHeader(t, s.inbox.Wait(t, "wary@example.org"), "X-Spam-Flag", "YES")
	if held, bounced := s.mx.Queue(t), bounces.Deliveries(); len(held)+len(bounced) != 0 {
		t.Errorf("held %+v and bounced %+v, want neither", held, bounced)
	}
}

// Trusted mail is not split, and to discard it would lose the other copy.
func TestPostfixWithPolicydAloneHoldsWhatItCannotDiscard(t *testing.T) {
	s := wiredAlone.start(lab.New(t), officePolicy+actionsBySender)
	lab.Dial(t, officeIP, s.mx.Addr).Send(lab.Message("half"), lab.Login, "void@example.org", "bob@example.org").Expect("250")
	s.expectDelivered(t, "half")
	if queue := s.mx.Queue(t); len(queue) != 1 || !queue[0].Held {
		t.Errorf("the queue holds %+v, want one held message", queue)
	}
}

func TestPostfixMilterReadsHeaders(t *testing.T) {
	s := wiredBoth.start(lab.New(t), officePolicy+`
[[rule]]
name   = "password"
when   = 'header("X-Password") == "sésame"'
action = "accept"

[[rule]]
name   = "blocked"
sender = "spam.example"
action = "reject"
`)
	// The refusal waits for the message, since the rule above may overrule it.
	c := lab.Dial(t, strangerIP, s.mx.Addr)
	c.Send(lab.Message("without"), "a@spam.example", "bob@example.org").Expect("550 5.7.1")
	c.Send(lab.Message("with", "X-Password: =?UTF-8?Q?s=C3=A9?=\n =?UTF-8?Q?same?="), "a@spam.example", "bob@example.org").Expect("250")
	s.expectDelivered(t, "without")
	s.expectDelivered(t, "with", "bob@example.org")
}

// Postfix takes a bare <postmaster> without asking policyd.
func TestPostfixWithPolicydAloneLosesNoMailForPostmaster(t *testing.T) {
	s := wiredAlone.start(lab.New(t), officePolicy+actionsBySender)
	c := lab.Dial(t, strangerIP, s.mx.Addr)
	c.Send(lab.Message("alone"), outsideSender, "postmaster").Expect("250")
	s.expectDelivered(t, "alone", "postmaster@example.org")

	c.Send(lab.Message("beside a discard"), outsideSender, "void@example.org", "postmaster").Expect("250")
	if queue := s.mx.Queue(t); len(queue) != 1 || !queue[0].Held {
		t.Errorf("the queue holds %+v, want one held message", queue)
	}
}
