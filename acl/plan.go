package acl

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/state/turns"
)

// plan says which recipients share this transaction. SMTP has one reply for a
// message, so those who need another are sent away with 452, and come again.
// Where that shows only after the message, the plan defers it, and leaves word
// for the next attempt of who is to wait.
type plan struct {
	*facts
	splitOff []*recipient

	// What the sender's earlier attempts have left, read at the first RCPT.
	recalled, known bool
	yetToYield      int
}

// maxAttempts is how often a message is deferred because its verdicts differ.
// Once is enough, unless the sender or the verdicts change at each attempt.
const maxAttempts = 5

// seat lets a recipient that its rules accept into the transaction, or gives the 452.
func (p *plan) seat(w *walk) ruling {
	rcpt := w.rcpt
	if !p.trusted { // a mail program would not come again
		p.recall(rcpt)
		rcpt.class = p.classOf(w)
	}
	used := len(p.splitOff)
	if session := p.envelope.Session; session != nil {
		used = session.Splits
	}
	switch room := w.forecast.room; {
	case rcpt.turn.Yields:
		p.yetToYield = max(0, p.yetToYield-1)
	case room > 0 && int64(len(p.recipients)) >= room, p.belongsToAnotherGroup(rcpt):
	case len(p.recipients) > 0 && p.recipients[0].class != rcpt.class:
		used += p.yetToYield // they are known to need their 452, and this one only may
	default:
		return ruling{}
	}
	// An MTA counts each 452 as an error, and hangs up on a client with too many.
	if used >= p.policy.config.Message.SplitLimit {
		return ruling{}
	}

	p.splitOff = append(p.splitOff, rcpt)
	if session := p.envelope.Session; session != nil {
		session.Splits++
	}
	if rcpt.turn.Yields {
		p.remember(rcpt, turns.Turn{Group: rcpt.turn.Group})
	}
	return ruling{
		action: door.Split,
		rule:   door.RuleSplit,
		// RFC 5321 4.5.3.1.10: clients send such a recipient again, in a new transaction.
		reply:  door.Reply{Code: 452, Status: "4.5.3", Text: "This recipient has another policy, send it in a new transaction"},
		reason: "the message could get another verdict for this recipient than for the first",
	}
}

// classOf is equal for recipients that the mode lets share a transaction.
func (p *plan) classOf(w *walk) string {
	switch mixed := p.policy.config.Message.Mixed; {
	case mixed == config.Retry && p.role.editsRecipients(),
		mixed == config.Divert && p.canDivert(&w.fate) && !w.forecast.rewriteAhead:
		return ""
	case w.action == door.Discard && p.role.editsRecipients():
		// A discard can be done for one recipient, so it must not set this one
		// apart from those under the same rules below it.
		w = newWalk(p.facts, w.trial.tally, w.rcpt, w.rcpt.place)
		w.forecastOnly, w.trial.tracing = true, false
		w.run()
	}
	class := w.class()
	if class != "" && p.notifies() {
		return ""
	}
	return class
}

func (p *plan) belongsToAnotherGroup(rcpt *recipient) bool {
	return rcpt.turn.Group != "" && slices.ContainsFunc(p.recipients, func(other *recipient) bool {
		return other.turn.Group != "" && other.turn.Group != rcpt.turn.Group
	})
}

// The groups that recipients fall into after the message. Those who get a copy
// are further told apart by their hold and headers.
const (
	anyGroup      = "" // it can share any reply
	deferredGroup = "deferred"
	refusedGroup  = "refused"
	keptGroup     = "kept"
)

func (p *plan) groupOf(c *fate) string {
	diverts := p.policy.config.Message.Mixed == config.Divert && p.role.editsRecipients()
	switch {
	case c.reply.Refuses() && p.role.repliesEach(), c.action == door.Discard && p.role.editsRecipients():
		return anyGroup
	case c.action == door.Defer:
		return deferredGroup
	case p.notifies():
		return keptGroup
	case c.action == door.Reject && (!diverts || !p.canDivert(c)):
		return refusedGroup
	case diverts, c.action != door.Hold && c.action != door.Discard && len(c.addHeaders.items)+len(c.removeHeaders.items) == 0:
		return keptGroup
	default:
		return turns.Digest(fmt.Sprint(c.action == door.Hold, c.action == door.Discard, c.addHeaders.items, c.removeHeaders.items))
	}
}

// regroup defers a message whose recipients cannot share one reply, and notes who
// is to wait at the next attempt. It gives the zero ruling if they can share one,
// and also if they are stuck with each other because waiting would not help.
func (p *plan) regroup(fates []*fate) (deferral ruling, stuck bool) {
	if p.trusted || len(fates) < 2 {
		return ruling{}, false
	}
	groups := make([]string, len(fates))
	var deferred []*fate
	for i, c := range fates {
		groups[i] = p.groupOf(c)
		if groups[i] == deferredGroup {
			deferred = append(deferred, c)
		}
	}
	first, mustWait := p.firstTurn(fates, groups)
	waits := func(group string) bool { return group != first && group != anyGroup }
	outsider := slices.IndexFunc(groups, waits)
	if first == anyGroup || outsider < 0 {
		return ruling{}, false
	}

	tooMany := mustWait > p.policy.config.Message.SplitLimit
	broken := slices.IndexFunc(deferred, (*fate).awaitsRepair)
	switch {
	case broken >= 0 && tooMany:
		return deferred[broken].ruling, false // for as long as the fault lasts
	case tooMany && len(deferred) == 0, broken < 0 && p.countAttempt(fates[outsider].rcpt) > maxAttempts:
		return ruling{}, true
	}

	for i, c := range fates {
		if waits(groups[i]) {
			p.remember(c.rcpt, turns.Turn{Group: groups[i], Yields: true})
		} else {
			p.forget(c.rcpt)
		}
	}
	p.rememberSender(mustWait)
	reply := door.Reply{Code: 451, Status: "4.7.1", Text: "The recipients have different policies, try again"}
	if len(deferred) > 0 {
		reply = deferred[0].reply
	}
	return refusal(door.RuleRetry, reply, "the recipients' verdicts differ, so they take turns from the next attempt"), false
}

// firstTurn picks the largest group that can have a final answer, and counts the
// recipients outside it. Those who were split off will be back, and count too.
func (p *plan) firstTurn(fates []*fate, groups []string) (first string, mustWait int) {
	sizes, ofClass := map[string]int{}, map[string]string{}
	for i, group := range groups {
		if group != anyGroup {
			sizes[group]++
			ofClass[fates[i].rcpt.class] = group
			mustWait++
		}
	}
	for _, rcpt := range p.splitOff {
		if rcpt.turn.Group == "" {
			sizes[ofClass[rcpt.class]]++
		}
		mustWait++
	}
	for _, group := range groups {
		better := first == anyGroup || sizes[group] > sizes[first] || sizes[group] == sizes[first] && first == refusedGroup
		if group != anyGroup && group != deferredGroup && better {
			first = group
		}
	}
	return first, mustWait - sizes[first]
}

// endTurn forgets the recipients who have had their answer. Those who were
// deferred let the ones who were split off go first next time, or a deferral
// that lasts would keep all of them out.
func (p *plan) endTurn(reply door.Reply) {
	switch {
	case p.trusted:
	case !reply.Temporary():
		for _, rcpt := range p.recipients {
			p.forget(rcpt)
		}
		if slices.ContainsFunc(p.splitOff, func(r *recipient) bool { return r.turn.Yields }) {
			p.rememberSender(0)
		}
	case len(p.splitOff) > 0:
		for _, rcpt := range p.recipients {
			p.remember(rcpt, turns.Turn{Group: deferredGroup, Yields: true})
		}
		p.rememberSender(0)
	}
}

// sender is what the turns are kept under.
func (p *plan) sender() string {
	if p.envelope.Sender.IsNull() { // which all hosts share
		return p.envelope.Peer.IP.String()
	}
	return p.envelope.Sender.Folded().String()
}

func (p *plan) recall(rcpt *recipient) {
	if !p.policy.mayDiffer {
		return
	}
	if !p.recalled {
		p.recalled = true
		p.yetToYield, p.known = p.policy.services.Turns.Waiting(p.ctx, p.now(), p.sender())
	}
	if p.known {
		rcpt.turn = p.policy.services.Turns.Recall(p.ctx, p.now(), p.sender(), rcpt.address.String())
	}
}

func (p *plan) remember(rcpt *recipient, turn turns.Turn) {
	p.policy.services.Turns.Remember(p.ctx, p.now(), p.sender(), rcpt.address.String(), turn)
}

func (p *plan) forget(rcpt *recipient) {
	if rcpt.turn.Group != "" {
		p.remember(rcpt, turns.Turn{})
	}
}

func (p *plan) rememberSender(yetToYield int) {
	p.policy.services.Turns.SetWaiting(p.ctx, p.now(), p.sender(), yetToYield)
}

// countAttempt knows the message by its header, since a sender may use a new
// envelope address each time.
func (p *plan) countAttempt(rcpt *recipient) int64 {
	names := []string{rcpt.address.String(), cmp.Or(p.headerText("Message-ID"), p.sender())}
	for _, name := range []string{"From", "Date", "Subject"} {
		names = append(names, p.headerText(name))
	}
	return p.policy.services.Turns.Count(p.ctx, p.now(), names...)
}
