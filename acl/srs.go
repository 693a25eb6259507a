package acl

import (
	"cmp"
	"context"
	"slices"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/policy/door"
)

func (c *compiler) warnOfSRS() {
	section := c.config.SRS
	if section == nil {
		return
	}
	if c.config.Milterd == nil {
		c.warnings.Addf(section.Pos(), "[srs] changes the sender; without [milterd], only Exim can carry that out")
	}
	if c.config.Policyd == nil || c.config.Policyd.Socketmap == nil {
		c.warnings.Addf(section.Pos(), "without policyd.socketmap, where the MTA asks for the first sender, the bounces that it writes itself are lost")
	}
}

// unwrap is the gate's part for one of our SRS addresses. With a valid, current
// hash it counts as ours, in whichever domain, and leads to the address inside.
func (f *facts) unwrap(rcpt *recipient) ruling {
	rewriter := f.policy.forwarding.srs
	if !rewriter.Owns(rcpt.address) {
		return ruling{}
	}
	inner, err := rewriter.Reverse(rcpt.address, f.now())
	if err != nil && f.role.local() {
		return ruling{}
	}
	if err != nil && f.capped() { // the relay has taken this mail, and would bounce it
		if rcpt.unknown != nil {
			return faultRuling(door.RuleGate, ourFault(rcpt.unknown))
		}
		if !rcpt.external {
			rcpt.unreturnable = err
			return ruling{}
		}
	}
	rcpt.external, rcpt.unknown = false, nil
	if err != nil {
		return refusal(door.RuleGate, door.Reply{Code: 550, Status: "5.1.1", Text: "This return address is not valid, or has expired"}, err.Error())
	}
	rcpt.returnsTo = new(f.locate(inner))
	if unknown := rcpt.returnsTo.unknown; unknown != nil && !f.role.local() {
		return faultRuling(door.RuleGate, ourFault(unknown))
	}
	return ruling{}
}

// holdUnreturnable takes the place of the rules. Junk would not do, since the
// address has no mailbox, and our MTA would bounce it.
func (w *walk) holdUnreturnable() {
	w.overrule(ruling{action: door.Hold, rule: door.RuleSRS, reason: "mail from an external relay is held, not refused: " + w.rcpt.unreturnable.Error()})
	w.forecast.add(prospect{reach: wholeMessage, effect: "held for its SRS address"})
}

// returnToSender replaces an SRS address as a rule at the very top would, so that
// no catch-all below can. A first sender who is ours has their own aliases walked.
func (w *walk) returnToSender() {
	if to := w.rcpt.returnsTo; to != nil {
		w.to = []address.Address{to.address}
		w.rewrite = &rule{Rule: &config.Rule{Reroute: !to.external}, label: door.RuleGate}
		w.notes.add("a valid SRS address")
	}
}

// needsWrapping reports whether a sender is another site's. If local_domains
// cannot say, it does, with the error.
func (p *compiled) needsWrapping(ctx context.Context, sender address.Address) (bool, error) {
	if p.forwarding.srs == nil || sender.Domain == "" || sender.Domain == p.forwarding.srs.Domain {
		return false, nil
	}
	local, err := p.gate.localDomains.Has(ctx, sender.Domain)
	return !local, err
}

// WrapSender is SRS for an MTA that asks by itself, whoever the recipients are.
// It gives the null address for a sender that stays as it is.
func (p *Policy) WrapSender(ctx context.Context, sender address.Address) (address.Address, error) {
	foreign, err := p.needsWrapping(p.lists.ForRecipient(ctx), sender)
	if !foreign || err != nil {
		return address.Address{}, err
	}
	wrapped, _ := p.forwarding.srs.Forward(sender, p.services.Now()) // null if no retry could wrap it
	return wrapped, nil
}

// exitForSRS is the way out that makes SRS rewrite the sender, or "".
func (f *facts) exitForSRS(sender address.Address, c *fate) (string, error) {
	foreign, senderDoubt := f.policy.needsWrapping(f.ctx, sender)
	if !foreign || !f.role.editsRecipients() || c.rcpt.returnsTo != nil {
		return "", nil
	}
	exit, doubt := f.exit(c.rcpt.place, c.targets())
	if exit != "" && senderDoubt != nil {
		return "", senderDoubt
	}
	return exit, doubt
}

// srsInDoubt defers at RCPT a recipient for whom rewriteSender would defer the whole message.
func (w *walk) srsInDoubt() ruling {
	if w.policy.forwarding.srs == nil || !w.getsCopy() || w.forecast.rewriteAhead || w.role.front() || w.role.local() {
		return ruling{}
	}
	if _, err := w.exitForSRS(*cmp.Or(w.newSender, &w.envelope.Sender), &w.fate); err != nil {
		return faultRuling(door.RuleSRS, ourFault(err))
	}
	return ruling{}
}

// rewriteSender wraps the sender if any copy leaves the site. A message has one
// sender, so the copies that stay get the new one too.
func (c *conclusion) rewriteSender() {
	// Whoever has one SRS address that leads to themselves could otherwise have any
	// sender wrapped, read the result, and so relay to anyone.
	if c.policy.forwarding.srs == nil || slices.ContainsFunc(c.recipients, func(r *recipient) bool { return r.returnsTo != nil }) {
		return
	}
	sender := *cmp.Or(c.outcome.Sender, &c.envelope.Sender)
	var leaving []*fate
	var doubt error
	for _, f := range c.kept() {
		exit, err := c.exitForSRS(sender, f)
		if exit != "" {
			f.notes.add("forwarded: " + exit)
			leaving = append(leaving, f)
		}
		doubt = cmp.Or(doubt, err)
	}
	if len(leaving) == 0 {
		if doubt != nil {
			c.refuseAll(faultRuling(door.RuleSRS, ourFault(doubt)))
		}
		return
	}
	wrapped, err := c.policy.forwarding.srs.Forward(sender, c.now())
	note := "SRS has rewritten the sender"
	if err == nil {
		c.outcome.Sender = &wrapped
	} else { // at every try, so the mail goes as it would without SRS
		note = "SRS has left the sender as it is: " + err.Error()
	}
	for _, f := range leaving {
		f.notes.add(note)
	}
}
