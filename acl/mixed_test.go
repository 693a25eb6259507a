package acl_test

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/testkit/policytest"
)

// blocks gives each of these local parts its own way with spam.
const blocks = `
relay = { enabled = true, networks = "127.0.0.1" }
destination = [
  { match = "strict@", rule = [{ ` + whenSpam + `, action = "reject" }] },
  { match = "twin@", rule = [{ name = "other name", ` + whenSpam + `, action = "reject" }] },
  { match = "later@", rule = [{ ` + whenSpam + `, action = "defer" }] },
  { match = "held@", rule = [{ ` + whenSpam + `, action = "hold" }] },
  { match = "trap@", rule = [{ ` + whenSpam + `, action = "discard" }] },
  { match = "junked@", rule = [{ ` + whenSpam + `, action = "junk" }] },
  { match = "tagged@", rule = [{ action = "header", header = "X: y" }] },
  { match = "vip@", rule = [{ ` + whenSpam + `, action = "accept" }, { ` + whenSpam + `, action = "log" }] },
]
`

const junkTo = `message.junk_to = "{local}+Junk@{domain}"` + "\n"

func spamTo(to string) mail { return mail{to: to, header: spam} }

func TestSplitOnlyWhenNeeded(t *testing.T) {
	tell(t, policy(t, blocks),
		story{spamTo("strict bob"), "550 452!"},
		story{spamTo("bob strict"), "accept 452!"},
		story{spamTo("strict twin"), "550 550"},
		story{spamTo("strict later"), "550 452!"},
		story{spamTo("bob held tagged junked"), "accept 452! 452! 452!"},
		story{spamTo("bob trap vip"), "accept discard accept"},
		story{spamTo("strict strict"), "550 550"},
	)
	tell(t, policy(t, junkTo+blocks), story{spamTo("bob junked"), "accept junk>junked+Junk"})
	tell(t, policy(t, `rule = [{ recipient = "trap@", action = "discard" }, { `+whenSpam+`, action = "reject" }]`),
		story{mail{to: "trap bob carl"}, "discard accept accept"},
		story{spamTo("bob trap"), "550 550"},
	)
}

func TestConditionThatReadsTheRecipientSplitsByWhatItReads(t *testing.T) {
	tell(t, policy(t, `rule = [{ when = 'header("Subject") == recipient.local', action = "reject" }]`),
		story{spamTo("spam bob SPAM"), "550 452! 550"})
	tell(t, policy(t, `rule = [{ when = 'header("Subject") == recipient.domain', action = "reject", reply = "{recipient.local}" }]`),
		story{spamTo("bob carl"), "accept accept"})
}

func TestPRDRSplitsOnlyForWhatIsDoneToTheWholeMessage(t *testing.T) {
	m := spamTo("bob strict later trap held junked")
	m.door = door.EximPRDR
	r := m.send(policy(t, blocks))
	equal(t, "verdicts", r.String(), "accept 550 451 discard 452! 452!")
	equal(t, "the final reply", r.Reply, door.Reply{})
}

func TestTrustedMailIsNeverSplit(t *testing.T) {
	for _, mode := range []string{"split", "divert"} {
		p := policy(t, junkTo+`message.mixed = "`+mode+`"`+blocks)
		r := mail{login: "ann", to: "bob strict", header: spam}.send(p)
		equal(t, mode, r.Reply.String(), "550 5.7.1 <strict@example.org>: Rejected by policy: line 7")
		tell(t, p, story{mail{client: "127.0.0.1", to: "bob held tagged", header: spam}, "hold hold hold [X: y]"})
	}
}

func TestDivert(t *testing.T) {
	tell(t, policy(t, junkTo+`message.mixed = "divert"`+blocks),
		story{spamTo("strict bob"), "divert>strict+Junk accept"},
		story{spamTo("strict twin"), "550 550"},
		story{spamTo("bob strict later"), "451 451 451"},
		story{spamTo("bob held tagged"), "hold hold hold [X: y]"},
		story{mail{door: door.Postfix, to: "bob tagged"}, "accept 452!"},
	)
}

func TestNotify(t *testing.T) {
	s := policytest.Load(t, site+`message.mixed = "notify"`+blocks,
		`example.net TXT "v=spf1 ip4:203.0.113.5 -all"`, `out.example.net TXT "v=spf1 +all"`, `guess.example A 203.0.113.5`)
	var told []string
	var spoolErr error
	s.Services.Notify = func(_ context.Context, n door.Notice) error {
		for _, v := range n.Refused {
			told = append(told, short(v.Recipient))
		}
		return spoolErr
	}
	p := s.Policy.With(s.Services)
	tell(t, p,
		story{spamTo("strict twin"), "550 550"},
		story{spamTo("bob strict later"), "451 451 451"},
		story{mail{client: "192.0.2.1", to: "bob strict", header: spam}, "accept 452!"},
		story{mail{from: "<>", to: "bob strict", header: spam}, "accept 452!"},
		story{mail{from: "a@guess.example", to: "bob strict", header: spam}, "accept 452!"},
	)
	equal(t, "notices so far", len(told), 0)
	tell(t, p, story{spamTo("strict bob twin"), "notify accept notify"})
	equal(t, "recipients in the notice", len(told), 2)

	spoolErr = errors.New("disk full")
	tell(t, p, story{spamTo("strict bob"), "451 451"})
}

func TestPolicydAlone(t *testing.T) {
	p := policy(t, junkTo+`
relay.enabled = true
rule = [
  { recipient = "trap@", action = "discard" },
  { recipient = "junked@", action = "junk" },
  { recipient = "small@", action = "header", header = "X: y" },
  { recipient = "small@", when = "message.size > 10", action = "reject" },
]`)
	alone := func(login, to string) mail { return mail{door: door.Postfix, login: login, to: to} }
	tell(t, p,
		story{alone("", "trap trap+x"), "discard discard"},
		story{alone("", "bob trap junked small"), "accept 452! 452! 452!"},
		story{alone("ann", "bob trap"), "hold hold"},
		story{alone("", "junked"), "junk [X-Spam-Flag: YES]"},
	)

	tx := p.Begin(alone("", "").envelope())
	tx.Recipient(t.Context(), recipient("small"))
	atData := tx.Message(t.Context(), door.Content{BeforeData: true})
	equal(t, "headers at DATA", len(atData.Add), 1)
	equal(t, "the reply at DATA", atData.Reply.Code, 0)
	equal(t, "the reply at the end", tx.Message(t.Context(), door.Content{Size: 11}).Reply.Code, 550)
}

func TestMaxSizeOverrulesWhatWasConcludedAtData(t *testing.T) {
	tx := policy(t, "message.max_size = 100").Begin(mail{door: door.Postfix}.envelope())
	tx.Recipient(t.Context(), recipient("bob"))
	equal(t, "at DATA", tx.Message(t.Context(), door.Content{BeforeData: true}).Reply.Code, 0)
	equal(t, "at the end", tx.Message(t.Context(), door.Content{Size: 101}).Reply.Code, 552)
}

func TestWithdrawnRecipientSetsNoClass(t *testing.T) {
	tx := policy(t, blocks).Begin(mail{}.envelope())
	tx.Recipient(t.Context(), recipient("strict"))
	tx.Withdraw(t.Context(), recipient("strict"))
	equal(t, "the next recipient", tx.Recipient(t.Context(), recipient("bob")).Action, door.Accept)
	equal(t, "verdicts", len(tx.Message(t.Context(), spamTo("").seen()).Verdicts), 1)
}

func TestListThatChangesInMidMessageIsCuredByTheRetry(t *testing.T) {
	for action, retry := range map[string]string{"reject": "accept 550!", "hold": "accept 452!"} {
		s := policytest.LoadWith(t, site+`rule = [{ recipient = "file:list.txt", action = "`+action+`" }]`,
			map[string]string{"list.txt": "nobody@\n"}, setup.Options{})
		m := mail{to: "bob carl"}
		tx := s.Policy.Begin(m.envelope())
		tx.Recipient(t.Context(), recipient("bob"))
		tx.Recipient(t.Context(), recipient("carl"))

		if err := os.WriteFile(filepath.Join(filepath.Dir(s.Config.Pos().File), "list.txt"), []byte("carl@\n"), 0o600); err != nil {
			t.Fatal(err)
		}
		for range 5 { // a file is taken once it has stayed the same for a few calls
			s.Lists.Refresh(t.Context())
		}
		equal(t, action, tx.Message(t.Context(), m.seen()).Reply.Code, 451)
		tell(t, s.Policy, story{m, retry})
	}
}
