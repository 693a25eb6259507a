package e2e_test

import (
	"net/netip"
	"slices"
	"strings"

	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/inspect/explain"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/testkit/proctest"
)

// soakFate is what becomes of a recipient: a copy in a mailbox or on hold, or a refusal.
type soakFate struct {
	mailbox string
	held    bool
	refusal door.Reply
	late    bool // the refusal comes after the message
}

func (f soakFate) accepted() bool { return f.refusal.Code == 0 }

type soakCase struct {
	soakKind
	recipient string // unnumbered
}

// soakFates is what any edition of the policy and its list says when nothing is broken.
type soakFates map[soakCase][]soakFate

func (fates soakFates) of(m soakMessage, recipient string) []soakFate {
	return fates[soakCase{m.soakKind, unnumbered(recipient)}]
}

// consultPolicy asks explain about each kind of mail, under each edition.
func (s *soakSite) consultPolicy(messages []soakMessage) soakFates {
	examples := map[soakCase]soakMessage{}
	for _, m := range messages {
		for _, recipient := range m.recipients {
			examples[soakCase{m.soakKind, unnumbered(recipient)}] = m
		}
	}
	fates := soakFates{}
	for edition := 3; edition >= 0; edition-- { // the site begins with the last
		s.writePolicy(edition&1 != 0)
		s.writeList(edition&2 != 0)
		policy := s.loadPolicy()
		for c, m := range examples {
			if edition > 0 && c.domain != "fickle.example" && c.recipient != "moody@example.org" {
				continue // the editions differ in nothing else
			}
			if fate := s.explain(policy, m, c.recipient); !slices.Contains(fates[c], fate) {
				fates[c] = append(fates[c], fate)
			}
		}
		s.must(policy.Close())
	}
	return fates
}

func (s *soakSite) loadPolicy() *setup.Setup {
	policy, err := setup.Load(s.postern.Config, setup.Options{ReadOnly: true})
	s.must(err)
	return policy
}

func (s *soakSite) explain(policy *setup.Setup, m soakMessage, recipient string) soakFate {
	text, err := message.Read(strings.NewReader(m.received() + m.text()))
	s.must(err)
	defer func() { _ = text.Close() }()
	from, err := explain.ParseRecipient(m.sender())
	s.must(err)
	to, err := explain.ParseRecipient(recipient)
	s.must(err)

	var verdict *explain.Recipient
	proctest.WaitFor(s.t, "a verdict that no fault has touched", func() bool {
		verdict = explain.Play(s.t.Context(), policy, explain.Case{
			Door: door.Postfix, Peer: door.Peer{IP: netip.MustParseAddr(m.origin.ip), Helo: m.origin.name + ".test", Login: m.origin.login},
			Sender: from, Recipients: []address.Address{to}, Message: text,
		}).Recipients[0]
		return !verdict.Fault
	})
	switch {
	case verdict.Reply.Code != 0:
		return soakFate{refusal: verdict.Reply, late: verdict.Stage == door.AfterMessage}
	case verdict.Action == door.Hold:
		return soakFate{held: true}
	case len(verdict.To) > 0:
		return soakFate{mailbox: verdict.To[0].String()}
	}
	return soakFate{mailbox: recipient}
}

func (fates soakFates) refusedLate(m soakMessage, recipient string) bool {
	return slices.ContainsFunc(fates.of(m, recipient), func(f soakFate) bool { return f.late })
}

// anyone reports whether some recipient of the message may have such a fate.
func (fates soakFates) anyone(m soakMessage, fits func(soakFate) bool) bool {
	return slices.ContainsFunc(m.recipients, func(recipient string) bool {
		return slices.ContainsFunc(fates.of(m, recipient), fits)
	})
}

// mayRefuse allows for recipients whom different rules refuse after the message.
// SMTP has one reply for them all, so it may be in another's words.
func (fates soakFates) mayRefuse(m soakMessage, recipient, reply string) bool {
	if recipient == soakLost && strings.Contains(reply, soakUnknownUser) {
		return slices.ContainsFunc(fates.of(m, recipient), soakFate.accepted)
	}
	fits := func(f soakFate) bool {
		code, _ := strings.CutSuffix(f.refusal.String(), f.refusal.Text)
		return !f.accepted() && strings.Contains(reply, code) && strings.HasSuffix(reply, f.refusal.Text)
	}
	return slices.ContainsFunc(fates.of(m, recipient), fits) ||
		fates.refusedLate(m, recipient) && fates.anyone(m, func(f soakFate) bool { return f.late && fits(f) })
}

// mayDivert reports whether a refused copy may go to junk instead, as it does when
// too many would have to wait: the message is a stranger's, and someone else takes it.
func (fates soakFates) mayDivert(m soakMessage, recipient string) bool {
	return !m.origin.trusted() && fates.refusedLate(m, recipient) && fates.anyone(m, soakFate.accepted)
}

// mayHold allows for recipients who cannot take turns, and so share another's hold.
func (fates soakFates) mayHold(m soakMessage) bool {
	return fates.anyone(m, func(f soakFate) bool { return f.held })
}
