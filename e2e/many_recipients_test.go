package e2e_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/postern/postern/e2e/lab"
)

// A crowd is the recipients of one message. The strict refuse large mail.
type crowd struct {
	strict, lenient int
	atOnce          bool // in one transaction; a stock Postfix sends 50 in each
	strictLast      bool
}

// crowds has the strict first, which takes the most replies of 452. After three of
// those Debian's sendmail waits a second at every RCPT, so there the 500 go first.
func (via column) crowds() []crowd {
	last := via == viaSendmail
	return []crowd{
		{strict: 1, lenient: 25},
		{strict: 30, lenient: 30},
		{strict: 3, lenient: 500, strictLast: last},
		{strict: 3, lenient: 500, strictLast: last, atOnce: true},
	}
}

const (
	mostStrict        = 30
	defaultSplitLimit = 9
)

func numberedUsers(name string, count int) []string {
	users := make([]string, count)
	for i := range users {
		users[i] = fmt.Sprintf("%s%d@%s", name, i+1, lab.Domain)
	}
	return users
}

// recipients is in the alphabet's order, in which Postfix sends them.
func (c crowd) recipients() []string {
	if c.strictLast {
		return append(numberedUsers("able", c.lenient), numberedUsers("choosy", c.strict)...)
	}
	return append(numberedUsers("choosy", c.strict), numberedUsers("easy", c.lenient)...)
}

// sender is also the subject, so a message is known by it in sinks and in queues.
func (c crowd) sender(kind string) string {
	if c.atOnce {
		kind += "-at-once"
	}
	return fmt.Sprintf("%s-%d-and-%d@example.net", kind, c.strict, c.lenient)
}

type mixedMode struct{ mixed, junkTo string }

func (m mixedMode) String() string {
	if m.junkTo != "" {
		return m.mixed + " with junk_to"
	}
	return m.mixed
}

func (m mixedMode) policy() string {
	policy := officePolicy + fmt.Sprintf(`
[[destination]]
match = ["%s"]
rule  = [{ name = "no large mail", when = 'message.size > 5000', action = "reject" }]

[message]
mixed = %q
`, strings.Join(numberedUsers("choosy", mostStrict), `", "`), m.mixed)
	if m.junkTo != "" {
		policy += fmt.Sprintf("junk_to = %q\n", m.junkTo)
	}
	return policy
}

// crowdedSite is a site, and two Postfixes that send to it.
type crowdedSite struct {
	mailSite
	mode    mixedMode
	senders map[bool]*lab.MTA // by crowd.atOnce
	bounces *lab.Sink
}

func startCrowdedSite(t *testing.T, via column, mode mixedMode) crowdedSite {
	l := lab.New(t)
	s := crowdedSite{mailSite: via.start(l, mode.policy()), mode: mode, senders: map[bool]*lab.MTA{}, bounces: l.Sink()}
	for atOnce, settings := range map[bool]string{false: "", true: "smtp_destination_recipient_limit = 1000"} {
		s.senders[atOnce] = l.Postfix(lab.PostfixConfig{
			Hostname: "mail.example.net", NextHop: s.mx.Addr, Settings: "relayhost = [" + s.bounces.IP + "]\n" + settings,
		})
	}
	return s
}

func (s crowdedSite) post(t *testing.T, c crowd, sender, text string) {
	client := lab.Dial(t, "127.0.0.1", s.senders[c.atOnce].Addr)
	defer client.Close()
	client.Send(text, sender, c.recipients()...).Expect("250")
}

// fates lists all that has become of each recipient of the message from sender.
func (s crowdedSite) fates(t *testing.T, sender string) map[string][]string {
	fates := map[string][]string{}
	for _, d := range s.inbox.WithSubject(sender) {
		for _, mailbox := range d.Recipients {
			recipient, fate := strings.Replace(mailbox, "+Junk@", "@", 1), "delivered"
			if recipient != mailbox {
				fate = "junked"
			}
			fates[recipient] = append(fates[recipient], fate)
		}
	}
	for _, d := range s.bounces.Deliveries() {
		if slices.Contains(d.Recipients, sender) {
			for _, failed := range failedRecipient.FindAllStringSubmatch(d.Data, -1) {
				fates[failed[1]] = append(fates[failed[1]], "refused")
			}
		}
	}
	for _, q := range s.mx.Queue(t) {
		if q.Held && q.Sender == sender {
			for _, recipient := range q.Recipients {
				fates[recipient] = append(fates[recipient], "held")
			}
		}
	}
	return fates
}

// expectFates requires one fate for each recipient, and one that its rules allow.
func (s crowdedSite) expectFates(t *testing.T, c crowd) {
	strictMay, lenientMay := []string{"refused"}, []string{"delivered"}
	if fewEnoughToWait := min(c.strict, c.lenient) <= defaultSplitLimit; !fewEnoughToWait {
		if s.mode.junkTo != "" && s.via != viaPolicyd {
			strictMay = append(strictMay, "junked")
		} else {
			strictMay, lenientMay = append(strictMay, "held"), append(lenientMay, "held")
		}
	}
	sender := c.sender("large")
	fates, counts := s.fates(t, sender), map[string]int{}
	var wrong []string
	for _, recipient := range c.recipients() {
		allowed, got := lenientMay, fates[recipient]
		if strings.HasPrefix(recipient, "choosy") {
			allowed = strictMay
		}
		if len(got) != 1 || !slices.Contains(allowed, got[0]) {
			wrong = append(wrong, fmt.Sprintf("%s was %q, want one of %q", recipient, got, allowed))
		}
		counts[strings.Join(got, " and ")]++
	}
	t.Logf("%s: %v", sender, counts)
	if len(wrong) > 0 {
		t.Errorf("%s: %d wrong fates, such as: %s", sender, len(wrong), wrong[0])
	}
}

func TestManyRecipientsUnderTwoSetsOfRules(t *testing.T) {
	eachColumn(t, []column{viaPostfix, viaPolicyd, viaExim, viaSendmail}, func(t *testing.T, via column) {
		t.Parallel()
		for _, mode := range []mixedMode{{"split", ""}, {"retry", ""}, {"retry", "{local}+Junk@{domain}"}} {
			if via == viaPolicyd && mode.junkTo != "" { // it cannot change a recipient
				continue
			}
			t.Run(mode.String(), func(t *testing.T) {
				s := startCrowdedSite(t, via, mode)
				for _, c := range via.crowds() {
					s.post(t, c, c.sender("large"), largeMessage(c.sender("large")))
				}
				for _, sender := range s.senders {
					sender.Drain(t)
				}
				s.mx.WaitIdle(t)
				for _, c := range via.crowds() {
					s.expectFates(t, c)
				}
			})
		}
	})
}

// Nothing flushes the senders' queues here, so a recipient who had to wait gets nothing.
func TestManyRecipientsWhoAgreeDoNotWaitUnderRetry(t *testing.T) {
	eachColumn(t, threeMTAs, func(t *testing.T, via column) {
		s := startCrowdedSite(t, via, mixedMode{mixed: "retry"})
		for _, c := range via.crowds() {
			s.post(t, c, c.sender("small"), lab.Message(c.sender("small")))
			s.senders[c.atOnce].WaitIdle(t)
			s.mx.WaitIdle(t)
			s.inbox.Expect(t, c.sender("small"), c.recipients()...)
		}
		for _, sender := range s.senders {
			if strings.Contains(sender.Log(), "status=deferred") {
				t.Error("a recipient was deferred")
			}
		}
	})
}
