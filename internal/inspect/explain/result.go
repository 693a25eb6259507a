package explain

import (
	"net/netip"
	"slices"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/policy/door"
)

// Undecided is the action for a recipient whose rules need a message that was not given.
const Undecided door.Action = "undecided"

// Result is what came of a Case.
type Result struct {
	Case         Case
	Recipients   []*Recipient // in the case's order, each once
	Transactions []Transaction
	// Relay names the external relay that the peer is, if any.
	Relay string
	// Client is the original client; invalid if it is unknown.
	Client netip.Addr
	DNS    []string // the records read, as zone lines
	Notes  []string // how this run differs from real mail
}

// Recipient is one recipient's last word, and the way there.
type Recipient struct {
	door.Verdict
	// Stage is when the client learns the verdict: at RCPT, only a refusal.
	Stage door.Stage
	// Transaction is the one that gave the verdict, from 1.
	Transaction int
	// Attempts are the earlier transactions, in which it had to wait for its turn.
	Attempts []Attempt
	// Fault says that something failed, and the verdict is not what the policy asks for.
	Fault  bool
	Shadow []door.Shadow
	Steps  []door.Step // of that transaction
}

// Split reports whether the recipient got 452 at first, and was sent again.
func (r *Recipient) Split() bool {
	return slices.ContainsFunc(r.Attempts, func(a Attempt) bool { return a.Stage == door.AtRcpt })
}

// Attempt is a deferral that only had to do with the other recipients.
type Attempt struct {
	Transaction int
	Stage       door.Stage
	Reply       door.Reply
}

// RcptReply is the refusal of its last RCPT, or the zero Reply.
func (r *Recipient) RcptReply() door.Reply {
	if r.Stage != door.AtRcpt {
		return door.Reply{}
	}
	return r.Reply
}

// Told is the reply that the client is left with. The MTA words its own 250.
func (r *Recipient) Told() string {
	switch {
	case r.Action == Undecided:
		return ""
	case r.Reply.Refuses() && r.Action != door.Notify:
		return r.Reply.String()
	default:
		return "250"
	}
}

// Waiting names the rules that RCPT was too early for.
func (r *Recipient) Waiting() []string {
	var rules []string
	seen := map[string]bool{}
	for _, step := range r.Steps {
		if step.Result.Kind == door.Waits && !seen[step.Rule] {
			rules, seen[step.Rule] = append(rules, step.Rule), true
		}
	}
	return rules
}

// Transaction is one attempt at sending the message.
type Transaction struct {
	Accepted []address.Address // at RCPT
	// Outcome is nil if no recipient was accepted, or one is Undecided.
	*door.Outcome
}
