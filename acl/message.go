package acl

import (
	"context"
	"fmt"
	"slices"

	"github.com/postern/postern/internal/mail/safetext"
	"github.com/postern/postern/internal/policy/door"
)

// Message judges the message for each accepted recipient, and says how one
// reply and one set of edits carry those verdicts out. Asking again gives the
// same outcome. The exception is Content.BeforeData where a rule needs the
// size: that gives only the headers to add, and leaves the rest to a later call.
func (t *Transaction) Message(ctx context.Context, content door.Content) door.Outcome {
	// What was concluded before the data stands, unless the message is too large.
	if t.outcome != nil && (!t.content.BeforeData || content.Size <= int64(t.policy.config.Message.MaxSize)) {
		return *t.outcome
	}
	if t.role.front() || len(t.recipients) == 0 {
		return door.Outcome{}
	}
	limit := policyMessageTime
	if t.role.milter() {
		limit = milterMessageTime
	}
	defer t.timed(door.AfterMessage)()
	t.deadline.start(ctx, limit)
	defer t.deadline.stop()

	t.content = content
	t.findClient()
	v := verdicts{t, t.walkAll()}
	if content.BeforeData && slices.ContainsFunc(t.recipients, func(r *recipient) bool { return r.awaits }) {
		return door.Outcome{Add: t.newHeaders(v.edits())}
	}
	outcome := v.conclude()
	for _, w := range v.walks {
		verdict := w.verdict()
		outcome.Verdicts = append(outcome.Verdicts, verdict)
		t.log(w, verdict)
		if w.reply.Refuses() {
			t.giveBack(w.rcpt)
		}
	}
	v.endTurn(outcome)
	t.reportDMARC(outcome)
	t.outcome = &outcome
	return outcome
}

func (t *Transaction) walkAll() []*walk {
	unfit := t.unfit()
	walks := make([]*walk, len(t.recipients))
	for i, rcpt := range t.recipients {
		w := t.newWalk(door.AfterMessage, rcpt)
		if unfit.action != "" {
			w.end(unfit)
			w.traceBuiltIn()
		}
		w.run()
		walks[i] = w
	}
	return walks
}

// unfit rules on a message that is past a limit of our own.
func (t *Transaction) unfit() ruling {
	if t.role.local() {
		return ruling{}
	}
	var rule string
	var reply door.Reply
	switch limit := int64(t.policy.config.Message.MaxSize); {
	case t.content.HeaderTooLarge:
		rule, reply = door.RuleHeaders, door.Reply{Code: 552, Status: "5.3.4", Text: "Too many or too large headers"}
	case len(t.header().All("Received")) > maxHops:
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

// verdicts are the walks of all recipients after the message.
type verdicts struct {
	*Transaction
	walks []*walk
}

func (v verdicts) with(actions ...door.Action) []*walk {
	var found []*walk
	for _, w := range v.walks {
		if slices.Contains(actions, w.action) {
			found = append(found, w)
		}
	}
	return found
}

// kept are the recipients that get a copy.
func (v verdicts) kept() []*walk { return v.with("", door.Accept, door.Junk, door.Hold, door.Divert) }

func (v verdicts) conclude() door.Outcome {
	deferral, stuck := v.takeTurns()
	if deferral.action != "" {
		return v.refuseAll(deferral)
	}
	if stuck {
		v.acceptRegardless()
	}
	if cause := v.settleRefusals(); cause.action != "" {
		return v.refuseAll(cause)
	}
	kept := v.kept()
	if len(kept) == 0 {
		if len(v.with(door.Discard)) == 0 { // PRDR has refused each one
			return door.Outcome{Reply: v.with(door.Defer, door.Reject)[0].reply}
		}
		return door.Outcome{Discard: true}
	}
	outcome := door.Outcome{Hold: v.holdAll()}
	if err := v.edit(&outcome, v.edits()); err != nil {
		return v.refuseAll(faultRuling(door.RuleSign, ourFault(err)))
	}
	// Last, so that a notice is sent only for a message that is then accepted.
	if err := v.sendNotice(); err != nil {
		return v.refuseAll(faultRuling(door.RuleNotify, ourFault(err)))
	}
	return outcome
}

// settleRefusals carries out what refusals it can for single recipients. If
// that is not all of them, it returns the one that refuses the whole message.
func (v verdicts) settleRefusals() ruling {
	if v.role.repliesEach() {
		return ruling{}
	}
	if deferred := v.with(door.Defer); len(deferred) > 0 {
		return v.naming(deferred[0])
	}
	rejected := v.with(door.Reject)
	switch {
	case len(rejected) == 0:
		return ruling{}
	case len(v.kept()) == 0 || v.trusted:
		return v.naming(rejected[0])
	case v.canNotify():
		for _, w := range rejected {
			w.action = door.Notify
		}
		return ruling{}
	default:
		for _, w := range rejected {
			w.divert()
		}
		return ruling{}
	}
}

func (w *walk) divert() {
	w.ruling = ruling{action: door.Divert, rule: w.rule, reason: "instead of " + w.reply.String()}
	w.junkRule = w.rule
	w.sendToJunk()
}

// acceptRegardless finds a place for the refused copies of a message whose
// recipients cannot take turns.
func (v verdicts) acceptRegardless() {
	if v.role.repliesEach() {
		return
	}
	for _, w := range v.with(door.Reject, door.Defer) {
		switch {
		case w.junkGoesToFolder():
			w.divert()
		case w.action == door.Reject && v.policy.services.Submits && v.senderIsVerified():
			w.action = door.Notify
		default:
			w.ruling = ruling{action: door.Hold, rule: door.RuleSplitLimit, fault: true, reason: fmt.Sprintf(
				"the rule %q says %s, but too many recipients' verdicts differ to send them apart; message.junk_to would take this copy", w.rule, w.reply)}
		}
	}
}

// naming is w's ruling for the whole message. A mail program shows one reply
// for all of its user's recipients, so it says which one was refused.
func (v verdicts) naming(w *walk) ruling {
	r := w.ruling
	if v.trusted && len(v.walks) > 1 {
		r.reply.Text = safetext.Reply("<" + w.rcpt.address.Quoted() + ">: " + r.reply.Text)
	}
	return r
}

// refuseAll gives every recipient the one reply, so that the log tells what
// happened to each.
func (v verdicts) refuseAll(cause ruling) door.Outcome {
	for _, w := range v.walks {
		if w.action == cause.action {
			w.reply = cause.reply
		} else {
			w.ruling = cause
		}
	}
	return door.Outcome{Reply: cause.reply}
}

// holdAll holds the message for all if it is held for one, and says why. A door
// that cannot drop one recipient holds the message too: nothing is lost that way.
func (v verdicts) holdAll() string {
	affected := v.kept()
	holders := v.with(door.Hold)
	if discarded := v.with(door.Discard); !v.role.editsRecipients() {
		affected, holders = append(affected, discarded...), append(holders, discarded...)
	}
	if len(holders) == 0 {
		return ""
	}
	rule := holders[0].rule
	for _, w := range affected {
		if w.action != door.Hold {
			w.ruling = ruling{action: door.Hold, rule: rule, reason: "it can only be done to the whole message"}
		}
	}
	return safetext.Reply("Held by policy: " + rule)
}

func (v verdicts) edits() edits {
	var all edits
	for _, w := range v.kept() {
		all.merge(w.edits)
	}
	// The MTA may forward a copy past the junk folder, so junk is marked where that marks no one else's.
	if !slices.ContainsFunc(v.kept(), func(w *walk) bool { return w.junkRule == "" }) {
		all.addHeader(spamFlag())
	}
	return all
}
