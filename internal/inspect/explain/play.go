package explain

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/postern/postern/acl"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/net/resolver"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/state"
)

// play is one case on its way.
type play struct {
	*Player
	*Result
	policy *acl.Policy
	dns    *resolver.Recorder
	taken  map[state.Counter]int64 // what its own recipients have counted
	byName map[address.Address]*Recipient
	// logged is the latest line for each recipient of the question being asked.
	logged []door.Decision
}

// transact is one SMTP transaction. It returns the recipients that must wait for their turn.
func (p *play) transact(ctx context.Context, recipients []*Recipient) (again []*Recipient) {
	doors := []door.Kind{p.Case.Door}
	if p.Case.Door == door.Postfix && p.policy.MilterWired() {
		doors = append(doors, door.Milter)
	}
	var asked []*acl.Transaction
	for _, kind := range doors {
		asked = append(asked, p.policy.Begin(&door.Envelope{Door: kind, Peer: p.Case.Peer, Sender: p.Case.Sender, Session: &door.Session{}, Time: p.Case.Time}))
	}

	var accepted []*Recipient
	var transaction Transaction
	for _, r := range recipients {
		p.askAtRcpt(ctx, doors, asked, r)
		if !r.Reply.Refuses() {
			accepted = append(accepted, r)
			transaction.Accepted = append(transaction.Accepted, r.Recipient)
		}
	}
	if len(accepted) > 0 {
		last := len(doors) - 1
		transaction.Outcome = p.sendMessage(ctx, doors[last], asked[last], accepted)
	}
	p.Transactions = append(p.Transactions, transaction)

	retried := slices.ContainsFunc(accepted, func(r *Recipient) bool { return r.Rule == door.RuleRetry && r.Action == door.Defer })
	for _, r := range recipients {
		if r.Action == door.Split || retried && r.Stage == door.AfterMessage {
			r.Attempts = append(r.Attempts, Attempt{r.Transaction, r.Stage, r.Reply})
			again = append(again, r)
		}
	}
	return again
}

// askAtRcpt asks each door in turn, up to the first that refuses.
func (p *play) askAtRcpt(ctx context.Context, doors []door.Kind, asked []*acl.Transaction, r *Recipient) {
	r.Transaction = len(p.Transactions) + 1
	for i, t := range asked {
		r.Steps, p.logged = nil, p.logged[:0]
		if reply, path := door.RefusePath(p.Case.senderPath, p.Case.recipientPaths[r.Recipient]); reply.Refuses() && doors[i] == door.Milter {
			p.record(r, door.AtRcpt, door.Verdict{
				Recipient: r.Recipient, Action: door.Reject, Rule: door.RulePath, Reply: reply,
				Reason: "the MTA may read " + path.Given + " as another address",
			}, &door.Decision{})
			return
		}
		verdict := t.Recipient(ctx, r.Recipient)
		p.record(r, door.AtRcpt, verdict, &p.logged[0])
		if verdict.Reply.Refuses() {
			return
		}
	}
}

func (p *play) sendMessage(ctx context.Context, kind door.Kind, t *acl.Transaction, accepted []*Recipient) *door.Outcome {
	if p.Case.Message == nil && markUndecided(accepted) {
		return nil
	}
	p.logged = p.logged[:0]
	var outcome door.Outcome
	if kind == door.Postfix {
		// Postfix takes a header only at DATA, and tells the size only afterwards.
		early := t.Message(ctx, door.Content{BeforeData: true})
		outcome = t.Message(ctx, door.Content{Size: p.size()})
		outcome.Add = early.Add
	} else {
		outcome = t.Message(ctx, p.content(ctx, kind))
	}
	for i, verdict := range outcome.Verdicts {
		p.record(accepted[i], door.AfterMessage, verdict, &p.logged[i])
	}
	return &outcome
}

// markUndecided reports whether a rule of any recipient waits for the message.
func markUndecided(recipients []*Recipient) (found bool) {
	for _, r := range recipients {
		if len(r.Waiting()) > 0 {
			r.Verdict, found = door.Verdict{Recipient: r.Recipient, Action: Undecided, MayRelay: r.MayRelay}, true
		}
	}
	return found
}

func (p *play) record(r *Recipient, stage door.Stage, verdict door.Verdict, line *door.Decision) {
	r.Verdict, r.Stage, r.Fault, r.Shadow = verdict, stage, line.Fault, line.Shadow
	if p.Relay = line.Relay; line.Client.IsValid() {
		p.Client = line.Client
	}
}

func (p *play) trace(step door.Step) {
	r := p.byName[step.Recipient]
	r.Steps = append(r.Steps, step)
}

// noteWhatWasNotAsked owns up to the checks that stand-ins answered for.
func (p *play) noteWhatWasNotAsked() {
	for _, name := range slices.Sorted(maps.Keys(p.setup.Services.Checks)) {
		if _, given := p.world.Checks[name]; !given && keepsState(p.setup.Services.Checks[name]) && p.hasRead(name) {
			p.Notes = append(p.Notes, fmt.Sprintf("check %s was not asked, since a policy server may count or greylist; it stands as no hit", name))
		}
	}
}

func (p *play) hasRead(check string) bool {
	for _, r := range p.Recipients {
		for _, step := range r.Steps {
			if slices.ContainsFunc(step.Facts, func(fact door.Reading) bool { return fact.Check == check }) {
				return true
			}
		}
	}
	return false
}
