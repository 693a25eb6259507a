package acl

import (
	"context"
	"fmt"
	"slices"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/state/turns"
)

// Transaction is one message, from MAIL to its last reply. It keeps the policy
// that it began with, and is not safe for concurrent use.
type Transaction struct {
	facts
	plan    plan
	tally   tally
	index   map[address.Address]*recipient // of all but the first, which most often is alone
	learned bool
	outcome *door.Outcome // once the message has been judged
}

// recipient is what is kept of one from RCPT to the message.
type recipient struct {
	place
	// returnsTo is the address inside a valid SRS address.
	returnsTo *place
	// unreturnable is what is wrong with an SRS address that may not be refused.
	unreturnable error

	verdict door.Verdict // at RCPT
	awaits  bool         // some rule is waiting for the message
	class   string       // recipients of one class can share a reply
	turn    turns.Turn   // from the sender's earlier attempts

	done map[deedKey]*effect // of the actions that have changed state
	held set[*take]
	// checkHeaders are from checks that were asked about this recipient.
	checkHeaders set[message.Field]
}

// Begin starts a message. The door keeps the envelope, to fill in the queue id.
func (p *Policy) Begin(envelope *door.Envelope) *Transaction {
	t := &Transaction{facts: facts{policy: p, envelope: envelope, role: roleOf(envelope.Door, p.MilterWired())}}
	t.standing = p.standingOf(envelope.Peer, t.role.local())
	t.plan.facts = &t.facts
	return t
}

// Recipient answers a RCPT. Asking again about an accepted one changes nothing.
func (t *Transaction) Recipient(ctx context.Context, a address.Address) door.Verdict {
	if known := t.accepted(a); known != nil {
		return known.verdict
	}
	defer t.timed(door.AtRcpt)()
	t.enter(t.policy.lists.ForRecipient(ctx), door.AtRcpt, rcptTime)
	rcpt := &recipient{place: t.locate(a)}
	invalid := t.unwrap(rcpt)
	w := newWalk(&t.facts, &t.tally, rcpt, rcpt.place)

	w.overrule(invalid)
	w.overrule(t.passGate(rcpt.place))
	w.runUnlessLocked()
	w.overrule(w.srsInDoubt())
	if !w.reply.Refuses() && !t.role.front() {
		w.overrule(t.plan.seat(w))
	}

	if w.reply.Refuses() {
		t.tally.giveBack(ctx, &t.policy.services, rcpt)
		return t.log(&w.fate)
	}
	if rcpt.awaits {
		w.ruling = ruling{reason: "some rules wait for the message"}
	}
	if t.role.front() {
		w.matched, w.shadow = nil, nil // the milter will log them
	}
	if len(t.recipients) > 0 {
		remember(&t.index, a, rcpt)
	}
	t.recipients = append(t.recipients, rcpt)
	rcpt.verdict = t.log(&w.fate)
	rcpt.verdict.Capped = t.capped()
	return rcpt.verdict
}

func (t *Transaction) accepted(a address.Address) *recipient {
	if len(t.recipients) > 0 && t.recipients[0].address == a {
		return t.recipients[0]
	}
	return t.index[a]
}

// Withdraw forgets an accepted recipient that the MTA went on to refuse.
func (t *Transaction) Withdraw(ctx context.Context, a address.Address) {
	rcpt := t.accepted(a)
	if rcpt == nil || t.outcome != nil {
		return
	}
	t.tally.giveBack(ctx, &t.policy.services, rcpt)
	delete(t.index, a)
	t.recipients = slices.DeleteFunc(t.recipients, func(r *recipient) bool { return r == rcpt })
}

// Message judges the message for each accepted recipient, and says how one
// reply and one set of edits carry those verdicts out. Asking again gives the
// same outcome. The exception is Content.BeforeData where a rule needs the
// size: that gives only the headers to add, and leaves the rest to a later call.
func (t *Transaction) Message(ctx context.Context, content door.Content) door.Outcome {
	outcome := t.judge(ctx, content)
	if t.outcome != nil && !content.BeforeData && !t.learned {
		t.learned, t.ctx = true, ctx
		t.learnContacts()
	}
	return outcome
}

func (t *Transaction) judge(ctx context.Context, content door.Content) door.Outcome {
	// What was concluded before the data stands, unless the message is too large.
	if t.outcome != nil && (!t.content.BeforeData || content.Size <= int64(t.policy.config.Message.MaxSize)) {
		return *t.outcome
	}
	if t.role.front() || len(t.recipients) == 0 {
		return door.Outcome{}
	}
	defer t.timed(door.AfterMessage)()
	t.enter(ctx, door.AfterMessage, t.role.messageTime())
	t.content, t.answers = content, nil // the client may be another now
	t.loginLock, t.contactsErr = nil, nil
	t.findClient()

	c := &conclusion{facts: &t.facts, plan: &t.plan, fates: t.walkAll()}
	if content.BeforeData && slices.ContainsFunc(t.recipients, func(r *recipient) bool { return r.awaits }) {
		return door.Outcome{Add: t.newHeaders(c.edits())}
	}
	c.conclude()
	for _, fate := range c.fates {
		c.outcome.Verdicts = append(c.outcome.Verdicts, t.log(fate))
		if fate.reply.Refuses() {
			t.tally.giveBack(ctx, &t.policy.services, fate.rcpt)
		}
	}
	t.reportDMARC(c.outcome)
	t.outcome = new(c.outcome)
	return c.outcome
}

func (t *Transaction) walkAll() []*fate {
	unfit := t.unfit()
	fates := make([]*fate, len(t.recipients))
	for i, rcpt := range t.recipients {
		w := newWalk(&t.facts, &t.tally, rcpt, rcpt.place)
		w.overrule(unfit)
		w.runUnlessLocked()
		fates[i] = &w.fate
	}
	return fates
}

// unfit rules on a message that is past a limit of our own. No retry would make
// it smaller, so it is not deferred.
func (t *Transaction) unfit() ruling {
	var rule string
	var reply door.Reply
	switch limit := int64(t.policy.config.Message.MaxSize); {
	case t.role.local():
		return ruling{}
	case t.content.HeaderTooLarge:
		rule, reply = door.RuleHeaders, door.Reply{Code: 552, Status: "5.3.4", Text: "Too many or too large headers"}
	case len(t.header().All("Received")) > maxHops: // RFC 5321 6.3
		rule, reply = door.RuleHops, door.Reply{Code: 554, Status: "5.4.6", Text: fmt.Sprintf("More than %d Received headers", maxHops)}
	case t.content.Size > limit:
		rule, reply = door.RuleSize, door.Reply{Code: 552, Status: "5.3.4", Text: fmt.Sprintf("Message larger than %d bytes", limit)}
	default:
		return ruling{}
	}
	if t.capped() {
		return cappedRuling(rule, reply.Text)
	}
	return refusal(rule, reply, "")
}

// Abort says that the MTA has not taken the message, and gives back what its
// recipients have used of any limit.
func (t *Transaction) Abort(ctx context.Context) {
	for _, rcpt := range t.recipients {
		t.tally.giveBack(ctx, &t.policy.services, rcpt)
	}
}
