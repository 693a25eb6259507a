package acl_test

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/postern/postern/acl"
	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/state/turns"
	"github.com/postern/postern/internal/testkit/policytest"
)

// forRandomMail tries a property on 20 messages for each of 100 seeded policies.
func forRandomMail(t *testing.T, mixed string, property func(*testing.T, func() *acl.Policy, mail)) {
	t.Parallel()
	for seed := range uint64(policytest.Cases(100)) {
		random := policytest.NewRandom(seed)
		random.Forwarding = seed%2 == 1
		text := random.Policy(mixed)
		s := policytest.LoadWith(t, text, policytest.RandomFiles(), setup.Options{}, policytest.RandomZone()...)
		s.Services.Now = policytest.RandomDay
		s.Services.Notify = func(context.Context, door.Notice) error { return nil }
		fresh := func() *acl.Policy { // with no memory of earlier attempts
			s.Services.Turns = turns.New(nil)
			return s.Policy.With(s.Services)
		}
		for range 20 {
			drawn := random.Mail()
			m := mail{client: drawn.Client, login: drawn.Login, from: "<" + drawn.Sender + ">",
				to: "<" + strings.Join(drawn.Recipients, "> <") + ">", header: drawn.Header + "X: y"}
			if property(t, fresh, m); t.Failed() {
				t.Fatalf("seed %d, mail %+v, policy:\n%s", seed, m, text)
			}
		}
	}
}

var everyDoor = []door.Kind{door.Milter, door.Postfix, door.Exim, door.EximPRDR}

func TestNoRuleOpensTheGate(t *testing.T) {
	forRandomMail(t, "split", func(t *testing.T, p func() *acl.Policy, m mail) {
		entitled := m.client != policytest.Backup && (m.login != "" || m.client == policytest.Insider)
		for _, m.door = range everyDoor {
			for _, v := range m.send(p()).atRcpt {
				if v.Recipient.String() == policytest.Returned { // open to all, but only towards the address inside
					if !v.Reply.Refuses() && v.Action != door.Discard && fmt.Sprint(v.To, v.MayRelay) != "[test@otherdomain.com] true" {
						t.Errorf("door %d: %+v", m.door, v)
					}
					continue
				}
				if v.Recipient.Domain == "srs.example" && !v.Reply.Refuses() {
					t.Errorf("door %d: %+v", m.door, v)
				}
				outside := strings.Contains(v.Recipient.String(), "other.example")
				if outside && !entitled && !v.Reply.Refuses() || v.MayRelay && (!outside || !entitled) {
					t.Errorf("door %d: %+v", m.door, v)
				}
			}
		}
	})
}

// fates sends a message as an MTA would, again for those who are split off, and
// says what became of each recipient.
func fates(p *acl.Policy, m mail) map[string]string {
	found := map[string]string{}
	for waiting := strings.Fields(m.to); len(waiting) > 0; {
		m.to = strings.Join(waiting, " ")
		r, sent := m.send(p), waiting
		waiting = nil
		for i, to := range sent {
			switch v := r.final(i); {
			case v.Action == door.Split:
				waiting = append(waiting, to)
			case v.Reply.Refuses():
				found[to] = fmt.Sprint(v.Reply.Code)
			case v.Dropped():
				found[to] = "discard"
			default:
				// Junk that has its folder is flagged only if the other copies are junk too.
				added := slices.DeleteFunc(slices.Clone(r.Add), func(f message.Field) bool { return f.Is("X-Spam-Flag") && inFolder(v) })
				found[to] = fmt.Sprint(v.Action, v.To, added)
			}
		}
	}
	return found
}

func inFolder(v door.Verdict) bool {
	return slices.ContainsFunc(v.To, func(a address.Address) bool { return strings.HasSuffix(a.Local, "+Junk") })
}

func TestOrderOfRecipientsChangesNoVerdict(t *testing.T) {
	forRandomMail(t, "split", func(t *testing.T, p func() *acl.Policy, m mail) {
		reversed := strings.Fields(m.to)
		slices.Reverse(reversed)
		for _, m.door = range everyDoor {
			other := m
			other.to = strings.Join(reversed, " ")
			forward, backward := fates(p(), m), fates(p(), other)
			for to := range forward {
				// Trusted mail has one reply, which is that of its first refused recipient.
				if trusted(m) && forward[to][0] == backward[to][0] {
					continue
				}
				equal(t, fmt.Sprint("door ", m.door, " ", to), backward[to], forward[to])
			}
		}
	})
}

func trusted(m mail) bool {
	return m.client == policytest.Insider || m.login != "" && m.client == policytest.Stranger
}

func TestUnderSplitEachRecipientFaresAsItWouldAlone(t *testing.T) {
	forRandomMail(t, "split", func(t *testing.T, p func() *acl.Policy, m mail) {
		if trusted(m) {
			return
		}
		for _, m.door = range everyDoor {
			for to, got := range fates(p(), m) {
				alone := m
				alone.to = to
				// A copy that is dropped anyway may share the others' refusal.
				if want := fates(p(), alone)[to]; want != "discard" || len(got) != len("550") {
					equal(t, fmt.Sprint("door ", m.door, " ", to), got, want)
				}
			}
		}
	})
}

func TestEximAgreesWithTheMilter(t *testing.T) {
	forRandomMail(t, "split", func(t *testing.T, p func() *acl.Policy, m mail) {
		exim := m
		exim.door = door.Exim
		equal(t, "Exim", exim.send(p()).String(), m.send(p()).String())
	})
}

func TestNothingIsLostOrBounced(t *testing.T) {
	for _, mixed := range []string{"split", "retry", "divert", "notify"} {
		t.Run(mixed, func(t *testing.T) {
			forRandomMail(t, mixed, func(t *testing.T, p func() *acl.Policy, m mail) {
				for _, m.door = range everyDoor {
					for _, v := range m.send(p()).Verdicts {
						verified := m.from == "<s@good.example>" && m.client == policytest.Stranger
						if v.Rule == "" || v.Rule == door.RuleSplitLimit || v.Action == door.Notify && !verified {
							t.Errorf("door %d: %+v", m.door, v)
						}
					}
				}
			})
		})
	}
}
