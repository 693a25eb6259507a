package acl

import (
	"fmt"
	"slices"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/mail/safetext"
	"github.com/postern/postern/internal/mailauth"
	"github.com/postern/postern/internal/policy/door"
)

// conclusion turns the fates of all recipients into the one outcome of their message.
type conclusion struct {
	*facts
	plan    *plan
	fates   []*fate
	outcome door.Outcome

	stuck     bool           // the verdicts differ, and the recipients cannot be sent apart
	regrouped bool           // the plan has arranged the next attempt
	remaining message.Header // the message's own fields, less those that are removed
}

// conclude is all that happens after the verdicts. A step that refuses or
// discards the message is the last.
func (c *conclusion) conclude() {
	for _, step := range []func(){
		c.takeTurns,
		c.refuseTogether,
		c.placeRefusedCopies,
		c.discardIfNoCopyIsLeft,
		c.holdTogether,
		c.edit,
		c.rewriteSender,
		c.sign,   // after the edits, which the signatures must cover
		c.notify, // last, so that a notice is sent only for a message that is then accepted
	} {
		step()
		if c.outcome.Reply.Refuses() || c.outcome.Discard {
			break
		}
	}
	if !c.regrouped {
		c.plan.endTurn(c.outcome.Reply)
	}
}

func (c *conclusion) with(actions ...door.Action) []*fate {
	var found []*fate
	for _, f := range c.fates {
		if slices.Contains(actions, f.action) {
			found = append(found, f)
		}
	}
	return found
}

// kept are the recipients that get a copy.
func (c *conclusion) kept() []*fate {
	return c.with("", door.Accept, door.Junk, door.Hold, door.Divert)
}

// refuseAll gives every recipient the one reply, so that the log tells what
// happened to each.
func (c *conclusion) refuseAll(cause ruling) {
	for _, f := range c.fates {
		if f.action == cause.action {
			f.reply = cause.reply
		} else {
			f.ruling, f.grounds = cause, nil // those are another recipient's
		}
	}
	c.outcome = door.Outcome{Reply: cause.reply}
}

// takeTurns defers the message if its recipients need different replies.
func (c *conclusion) takeTurns() {
	deferral, stuck := c.plan.regroup(c.fates)
	c.stuck, c.regrouped = stuck, deferral.rule == door.RuleRetry
	if deferral.reply.Refuses() {
		c.refuseAll(deferral)
	}
}

// refuseTogether makes one recipient's refusal the message's, where that loses no one's mail.
func (c *conclusion) refuseTogether() {
	if c.role.repliesEach() || c.stuck {
		return
	}
	refused := c.with(door.Defer)
	if len(refused) == 0 && (c.trusted || len(c.kept()) == 0) {
		refused = c.with(door.Reject)
	}
	if len(refused) == 0 {
		return
	}
	cause := refused[0].ruling
	// A mail program shows one reply for all of its user's recipients, so it names the refused one.
	if c.trusted && len(c.fates) > 1 {
		cause.reply.Text = safetext.Reply("<" + refused[0].rcpt.address.Quoted() + ">: " + cause.reply.Text)
	}
	c.refuseAll(cause)
}

// placeRefusedCopies deals with the refusals that are left in a message that is
// accepted. Each copy is kept somewhere, or its sender is told.
func (c *conclusion) placeRefusedCopies() {
	if c.role.repliesEach() {
		return
	}
	for _, f := range c.with(door.Reject, door.Defer) {
		switch doubt := c.divertInDoubt(f); {
		case !c.stuck && c.notifies():
			f.action = door.Notify
		case doubt != nil:
			c.refuseAll(faultRuling(f.rule, ourFault(doubt)))
			return
		case c.canDivert(f):
			f.ruling = ruling{action: door.Divert, rule: f.rule, reason: "instead of " + f.reply.String(), grounds: f.grounds}
			f.junkRule = f.rule
			c.sendToJunk(f)
		case f.action == door.Reject && c.policy.services.Submits && c.senderIsVerified():
			f.action = door.Notify
		case f.action == door.Reject && c.policy.services.Submits && c.mayGetNotice() && c.spf().Ours:
			c.refuseAll(faultRuling(f.rule, temporaryDNS(bySPF, c.spf().Outcome)))
			return
		default:
			f.ruling = faultRuling(door.RuleSplitLimit, &fault{cause: fmt.Sprintf(
				"the rule %q says %s, but too many recipients' verdicts differ to send them apart; message.junk_to would take this copy",
				f.rule, f.reply)})
		}
	}
}

func (c *conclusion) discardIfNoCopyIsLeft() {
	switch {
	case len(c.kept()) > 0:
	case len(c.with(door.Discard)) > 0:
		c.outcome.Discard = true
	default: // PRDR has refused each one
		c.outcome.Reply = c.fates[0].reply
	}
}

// holdTogether holds the message for all if it is held for one. A door that
// cannot drop one recipient holds the message too: nothing is lost that way.
func (c *conclusion) holdTogether() {
	affected, holders := c.kept(), c.with(door.Hold)
	if discarded := c.with(door.Discard); !c.role.editsRecipients() {
		affected, holders = append(affected, discarded...), append(holders, discarded...)
	}
	if len(holders) == 0 {
		return
	}
	rule := holders[0].rule
	for _, f := range affected {
		if f.action != door.Hold {
			if f.reason != "" { // it may say why the copy goes to junk once it is released
				f.notes.add(f.reason)
			}
			f.ruling = ruling{action: door.Hold, rule: rule, reason: door.HeldWithOthers}
		}
	}
	c.outcome.Hold = safetext.Reply("Held by policy: " + rule)
}

// notifies reports whether the mode answers a late refusal with a notice.
func (f *facts) notifies() bool {
	return f.policy.config.Message.Mixed == config.Notify && f.senderIsVerified()
}

// senderIsVerified reports whether a notice would be no backscatter. Only the
// sender's own SPF record can show that.
func (f *facts) senderIsVerified() bool { return f.mayGetNotice() && f.spf().Result == mailauth.Pass }

func (f *facts) mayGetNotice() bool {
	sender := f.envelope.Sender
	return f.role.editsRecipients() && f.relay == nil && sender.Valid() && !sender.Routes()
}

func (c *conclusion) notify() {
	var refused []door.Verdict
	for _, f := range c.with(door.Notify) {
		if !slices.Contains(c.envelope.NoNotice, f.rcpt.address) { // RFC 3461 4.1
			refused = append(refused, f.verdict())
		}
	}
	if len(refused) == 0 {
		return
	}
	ctx, cancel := c.within(wholeStage)
	defer cancel()
	err := c.policy.services.Notify(ctx, door.Notice{Envelope: *c.envelope, Header: c.header(), Refused: refused})
	if err != nil {
		c.refuseAll(faultRuling(door.RuleNotify, ourFault(err)))
	}
}
