package e2e_test

import (
	"strings"
	"testing"

	"github.com/postern/postern/e2e/lab"
)

// Postfix sends recipients in alphabetical order, so with the lenient mia the
// strict adam comes first and the strict zoe comes last.
const strictRecipients = `
[[destination]]
match = ["adam@example.org", "zoe@example.org"]

[[destination.rule]]
name   = "no large mail"
when   = 'message.size > 5000'
action = "reject"
reply  = "550 5.7.1 Too large for this mailbox"
`

func largeMessage(subject string) string {
	return lab.Message(subject) + strings.Repeat("Padding, padding and more padding.\n", 300)
}

func TestPostfixSplitsAStrictAndALenientRecipient(t *testing.T) {
	eachPostfixWiring(t, func(t *testing.T, w postfixWiring) {
		l := lab.New(t)
		s := w.start(l, officePolicy+strictRecipients)
		sender, bounces := startSendingPostfix(l, "", s.mx.Addr)

		for _, tc := range []struct{ strict, second, author string }{
			{"adam@example.org", "mia@example.org", "strict-first@example.net"},
			{"zoe@example.org", "zoe@example.org", "strict-last@example.net"},
		} {
			subject := "large, from " + tc.author
			lab.Dial(t, "127.0.0.1", sender.Addr).Send(largeMessage(subject), tc.author, tc.strict, "mia@example.org").Expect("250")
			sender.WaitLog(t, "to=<"+tc.second+">, relay="+s.mx.IP)
			sender.Drain(t)

			s.expectDelivered(t, subject, "mia@example.org")
			if !deferredBySplit(sender.Log(), tc.second) {
				t.Errorf("%s was not sent away with 452 4.5.3", tc.second)
			}
			dsn := bounces.Wait(t, tc.author).Data
			if strings.Count(dsn, "Final-Recipient:") != 1 || !strings.Contains(dsn, "Final-Recipient: rfc822; "+tc.strict) {
				t.Errorf("the sender's own Postfix should report %s alone:\n%s", tc.strict, dsn)
			}
		}

		lab.Dial(t, "127.0.0.1", sender.Addr).Send(lab.Message("small"), outsideSender, "adam@example.org", "mia@example.org").Expect("250")
		sender.Drain(t)
		s.expectDelivered(t, "small", "adam@example.org", "mia@example.org")
	})
}

func deferredBySplit(log, recipient string) bool {
	for line := range strings.Lines(log) {
		if strings.Contains(line, "to=<"+recipient+">") && strings.Contains(line, "452 4.5.3") {
			return true
		}
	}
	return false
}

func TestPostfixSplitsOnlyWhenItMust(t *testing.T) {
	eachPostfixWiring(t, func(t *testing.T, w postfixWiring) {
		s := w.start(lab.New(t), officePolicy+strictRecipients)
		c := lab.Dial(t, strangerIP, s.mx.Addr)
		c.Send(lab.Message("lenient"), outsideSender, "mia@example.org", "bob@example.org").Expect("250")
		c.Send(lab.Message("strict"), outsideSender, "adam@example.org", "zoe@example.org").Expect("250")
		c.Send(largeMessage("refused"), outsideSender, "adam@example.org", "zoe@example.org").Expect("550 5.7.1", "Too large")

		s.expectDelivered(t, "lenient", "mia@example.org", "bob@example.org")
		s.expectDelivered(t, "strict", "adam@example.org", "zoe@example.org")
		s.expectDelivered(t, "refused")
	})
}

// A mail program does not retry, so it is refused whole and told for whom.
func TestPostfixNeverSplitsTrustedMail(t *testing.T) {
	eachPostfixWiring(t, func(t *testing.T, w postfixWiring) {
		s := w.start(lab.New(t), officePolicy+strictRecipients)
		send := func(message string) lab.Reply {
			return lab.Dial(t, strangerIP, s.mx.Addr).LogIn().Send(message, lab.Login, "mia@example.org", "zoe@example.org")
		}
		send(largeMessage("large")).Expect("550 5.7.1", "zoe@example.org")
		send(lab.Message("small")).Expect("250")

		s.expectDelivered(t, "large")
		s.expectDelivered(t, "small", "mia@example.org", "zoe@example.org")
	})
}

func TestPostfixDivertsTheStrictRecipientsCopy(t *testing.T) {
	s := wiredBoth.start(lab.New(t), officePolicy+strictRecipients+`
[message]
mixed   = "divert"
junk_to = "{local}+Junk@{domain}"
`)
	c := lab.Dial(t, strangerIP, s.mx.Addr)
	c.Send(largeMessage("strict first"), outsideSender, "zoe@example.org", "mia@example.org").Expect("250")
	c.Send(largeMessage("strict last"), outsideSender, "mia@example.org", "zoe+lists@example.org").Expect("250")
	c.Send(largeMessage("all strict"), outsideSender, "adam@example.org", "zoe@example.org").Expect("550 5.7.1")

	s.expectDelivered(t, "strict first", "mia@example.org", "zoe+Junk@example.org")
	s.expectDelivered(t, "strict last", "mia@example.org", "zoe+Junk@example.org")
	s.expectDelivered(t, "all strict")
	expectHeader(t, s.inbox.Wait(t, "mia@example.org"), "X-Spam-Flag")
}
