package e2e_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/postern/postern/e2e/lab"
)

// sendUntilSettled tries again after each 4xx, as a sending MTA does, and gives
// each recipient's last reply code and whether its copy is junk.
func (s mailSite) sendUntilSettled(t *testing.T, l letter) string {
	answers := make([]answer, len(l.recipients))
	for attempt := 0; slices.ContainsFunc(answers, func(a answer) bool { return a.reply == "" }); attempt++ {
		if attempt > 2*len(answers) {
			t.Fatalf("%s is never settled: %+v", l.subject, answers)
		}
		c := lab.Dial(t, l.client, s.mx.Addr)
		s.transact(c, l, answers)
		c.Close()
		for i, a := range answers {
			if strings.HasPrefix(a.reply, "4") {
				answers[i] = answer{}
			}
		}
	}
	s.mx.WaitIdle(t)
	var codes []string
	for _, a := range answers {
		codes = append(codes, a.reply[:3])
	}
	return fmt.Sprint(codes, slices.Sorted(slices.Values(s.copies(l, nil))))
}

func TestEachMailboxHasItsOwnSenders(t *testing.T) {
	eachColumn(t, []column{viaPostfix, viaExim, viaPRDR, viaSendmail}, func(t *testing.T, via column) {
		const (
			flagged  = " [x-spam-flag: yes]"
			favoured = "[550 250 250] [bob@example.org carol@example.org" + flagged + "]"
			forged   = "[550 250 250] [bob@example.org" + flagged + " carol@example.org" + flagged + "]"
		)
		// The subject stands in for the scanner.
		recipe := strings.NewReplacer("[check.spam]\ntype = \"rspamd\"\n", "", "check.spam.hit", `header("Subject") != ""`).
			Replace(recipeFrom(t, "contacts.md", "blocked by the recipient"))
		s := via.start(lab.New(t, spfOfSender), officePolicy+recipe)
		s.postern.Run(t, "contact", "block", "ann@example.org", "sender@example.net")
		s.postern.Run(t, "contact", "allow", "bob@example.org", "sender@example.net")
		for i, sc := range []scenario{
			{name: "the sender", client: spfApproved, from: "sender@example.net", want: favoured},
			{name: "known by From alone", client: spfApproved, from: "bounces@example.net", want: favoured},
			{name: "a forger", client: spfForger, from: "sender@example.net", want: forged},
			{name: "a forger of From alone", client: spfForger, from: "x@forger.example", want: forged},
		} {
			sc.to = "ann@ bob@ carol@"
			if got := s.sendUntilSettled(t, sc.letter(i)); got != sc.want {
				t.Errorf("%s: got %s, want %s", sc.name, got, sc.want)
			}
		}
	})
}

func TestAReplySkipsGreylisting(t *testing.T) {
	eachColumn(t, []column{viaPostfix, viaPolicyd, viaExim, viaSendmail}, func(t *testing.T, via column) {
		s := via.start(lab.New(t, spfOfSender), officePolicy+recipeFrom(t, "contacts.md", "greylist strangers"))
		ann := s.logIn(t, honestIP, lab.Login)
		ann.Send(mailFromAuthor(lab.Login, "question"), lab.Login, "friend@example.net", "second@example.net").Expect("250")
		ann.Try(lab.Login, "unsent@example.net").Expect("250")
		ann.Send(mailFromAuthor(lab.Login, "bounce"), "", "bounced@example.net").Expect("250")
		if via != viaPolicyd { // it sees no headers
			ann.Send(mailFromAuthor(lab.Login, "away", "Auto-Submitted: auto-replied"), lab.Login, "robot@example.net").Expect("250")
		}

		expect := func(want, client, sender, recipient string) {
			t.Helper()
			c := lab.Dial(t, client, s.mx.Addr)
			defer c.Close()
			c.Try(sender, recipient).Expect(want)
		}
		lab.Dial(t, spfApproved, s.mx.Addr).Send(lab.Message("answer"), "friend@example.net", lab.Login).Expect("250")
		expect("250", spfApproved, "second@example.net", lab.Login)
		expect("450 4.7.1", spfForger, "friend@example.net", lab.Login)
		expect("450 4.7.1", spfApproved, "friend@example.net", lab.OtherLogin)
		for _, sender := range []string{"unsent@example.net", "bounced@example.net", "robot@example.net"} {
			expect("450 4.7.1", spfApproved, sender, lab.Login)
		}
		s.postern.Run(t, "contact", "forget", lab.Login)
		expect("450 4.7.1", spfApproved, "second@example.net", lab.Login)
	})
}
