package acl

import (
	"slices"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/mail/address"
)

// forwardedFact is true if the MTA's aliases, or our own, send a copy off the site.
// It looks ahead to the replace_recipient rules, so that it is the same above and below them.
const forwardedFact = "recipient.forwarded"

func (all factTable) addForwarded() {
	forwarded := fact{needs: needRecipient, why: (*trial).foreseeExit}
	forwarded.Flag = func(t *trial) bool { return t.foreseeExit() != "" }
	all.add(forwardedFact, forwarded)
}

// addRewriteNeeds makes the fact wait for all that those rules wait for.
func (c *compiler) addRewriteNeeds() {
	forwarded := c.facts.byName[forwardedFact]
	for r := range c.config.AllRules {
		if r.Action != "replace_recipient" || switchedOn(r.Shadow, c.config.Shadow) {
			continue
		}
		selection := &rule{Rule: r}
		c.compileSelectors(selection)
		c.compileCondition(selection)
		forwarded.needs |= selection.needs
	}
	c.facts.byName[forwardedFact] = forwarded
}

func (t *trial) foreseeExit() string {
	targets := []address.Address{t.address}
	switch isRecipient := t.address == t.rcpt.address; {
	case t.rcpt.external:
	case isRecipient && t.rcpt.returnsTo != nil:
		targets[0] = t.rcpt.returnsTo.address
	case t.rule != nil && t.rule.action.replaces != theRecipient && t.role.editsRecipients(): // or it would ask itself
		targets = t.foreseeTargets(t.place, isRecipient, &set[address.Address]{})
	}
	exit, doubt := t.exit(t.rcpt.place, targets)
	t.failOn(doubt)
	return exit
}

// foreseeTargets gives the addresses that replace_recipient will put in the place of one.
func (t *trial) foreseeTargets(from place, isRecipient bool, seen *set[address.Address]) []address.Address {
	if !seen.add(from.address.Folded()) || len(seen.items) > maxTargets {
		return []address.Address{from.address}
	}
	for _, r := range t.rulesAhead(from.address, isRecipient) {
		if r.action.replaces != theRecipient || r.shadow {
			continue
		}
		ahead := &trial{facts: t.facts, tally: t.tally, rcpt: t.rcpt, place: from, rule: r}
		var to []address.Address
		if ahead.selects() && (r.when == nil || ahead.decide()) {
			to = r.do(ahead).to
		}
		if ahead.fault != nil && r.OnError != config.IgnoreErrors {
			t.fail(ahead.fault)
		}
		if ahead.failed() || len(to) == 0 {
			continue
		}
		if !r.Reroute {
			return to
		}
		var ends []address.Address
		for _, target := range to {
			ends = append(ends, t.foreseeTargets(t.locate(target), false, seen)...)
		}
		return ends
	}
	return []address.Address{from.address}
}

// rulesAhead lists what a walk goes through. For a new address that is only the destination blocks.
func (t *trial) rulesAhead(a address.Address, isRecipient bool) []*rule {
	var rules []*rule
	add := func(chain []*block, err error) {
		t.failOn(err)
		for _, b := range chain {
			rules = append(rules, b.rules...)
		}
	}
	sources, err := t.policy.sources.match(t.ctx, t.envelope.Sender)
	t.failOn(err)
	if isRecipient {
		rules = slices.Clone(t.policy.rules)
		add(sources, nil)
	}
	for _, source := range sources {
		add(source.destinations.match(t.ctx, a))
	}
	add(t.policy.destinations.match(t.ctx, a))
	return rules
}
