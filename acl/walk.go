package acl

import (
	"sync"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/observe/logline"
	"github.com/postern/postern/internal/policy/door"
)

// walk is one pass over the rules for one recipient. Conditions and templates
// read their facts from it.
type walk struct {
	*Transaction
	stage door.Stage
	rcpt  *recipient
	// address is the recipient, or a new address that it was rerouted to.
	address  address.Address
	external bool

	ruling
	ended bool
	edits
	junkRule string            // the rule that junked this copy
	rewrite  *rule             // the rule that replaced the address
	to       []address.Address // where the copy goes instead
	junked   []address.Address // those of to that junk_to has made
	remarks

	// At RCPT:
	plan
	waiting       bool    // an accept above may yet overrule a refusal
	shadowWaiting bool    // the same, were the shadow rules in force
	planOnly      bool    // the walk is only for its plan: see classOf
	leftToMilter  []*rule // limits and greylisting that policyd has passed

	current     evaluation
	shadowEnded bool   // a shadow rule would have ended the walk
	unsure      *fault // an accept above might have applied, but for this
}

// edits are changes to the whole message that a walk asks for.
type edits struct {
	addHeaders    message.Header
	removeHeaders []string
	newSender     *address.Address
}

// remarks are for the log.
type remarks struct {
	matched []string
	shadow  []logline.Shadow
	notes   []string
	// decision is here to spare each verdict an allocation.
	decision logline.Decision
}

// spareWalks are reused, since a walk is the largest thing that a RCPT would allocate.
var spareWalks = sync.Pool{New: func() any { return new(walk) }}

func (w *walk) release() {
	*w = walk{}
	spareWalks.Put(w)
}

func (t *Transaction) newWalk(stage door.Stage, rcpt *recipient) *walk {
	w := spareWalks.Get().(*walk)
	*w = walk{
		Transaction: t, stage: stage, rcpt: rcpt, address: rcpt.address, external: rcpt.external,
		// An external relay has accepted the mail already, so only the gate refuses at RCPT.
		waiting: stage == door.AtRcpt && t.relay != nil,
	}
	return w
}

// run walks the top-level rules, the source block's and the destination
// blocks', and then follows the recipient to wherever it was rewritten.
func (w *walk) run() {
	source := w.matchBlock(w.policy.sources, w.envelope.Sender)
	w.walkRules(w.policy.rules)
	w.walkRules(source.rules)
	w.walkDestinations(source)
	w.resolve(source, nil)
}

// walkDestinations walks the source's own destination block and then the
// top-level one, so that a forged sender escapes no recipient's rules.
func (w *walk) walkDestinations(source block) {
	w.walkRules(w.matchBlock(source.destinations, w.address).rules)
	w.walkRules(w.matchBlock(w.policy.destinations, w.address).rules)
}

func (w *walk) matchBlock(among blocks, a address.Address) block {
	b, err := among.match(a)
	if err != nil && !w.ended {
		w.end(faultRuling(door.RuleBlocks, ourFault(err)))
	}
	return b
}

func (w *walk) walkRules(rules []*rule) {
	for i, r := range rules {
		if w.ended && !w.mayBeJunked() {
			return
		}
		if !w.ended || r.Action == config.ReplaceRecipient {
			w.current = evaluation{rule: r}
			w.trace(r, w.step(r, rules[i+1:]))
		}
	}
}

// mayBeJunked reports whether a walk that has ended may still send its copy to
// junk_to. The aliases below must then be resolved, or the copy would bounce.
func (w *walk) mayBeJunked() bool {
	diverts := w.policy.config.Message.Mixed == config.Divert || w.stage == door.AfterMessage && w.policy.junkTo != nil && len(w.recipients) > 1
	if w.stage == door.AtRcpt {
		return w.action == "" && (w.capped() || diverts) // a refusal waits for the message
	}
	return w.action == door.Junk || (w.action == door.Reject || w.action == door.Defer && !w.ours) && diverts
}

// step tries one rule, and says what came of it for the trace.
func (w *walk) step(r *rule, below []*rule) string {
	if why := w.passesOver(r); why != "" {
		return why
	}
	selected := w.selects(r)
	if w.current.fault == nil {
		if !selected {
			return doesNotApply
		}
		if w.role.front() && r.needs.any(needCheck|needConnections) {
			return w.leaveToMilter()
		}
		if w.content.BeforeData && r.needs.any(needSize) {
			// Nothing below such an accept may happen yet.
			w.ended = w.ended || r.Action == config.Accept && !r.shadow
			return "passed over: the size is not known yet"
		}
		if w.tooEarlyFor(r) {
			return w.await(r)
		}
		w.askChecksAhead(r, below)
		selected = w.holds(r)
		if assume := w.policy.services.Assume; assume != nil {
			selected = assume(w.stepOf(r, ""), selected)
		}
	}
	switch {
	case w.current.failed():
		return w.onFault(r)
	case !selected:
		return doesNotApply
	default:
		return w.apply(r)
	}
}

const doesNotApply = "does not apply"

// passesOver says why a rule is not for this door or this mail, or gives "".
func (w *walk) passesOver(r *rule) string {
	switch {
	case r.needs.any(w.role.lacks), w.relay != nil && w.role.lacks.any(needHeader) && r.needs.any(needClient):
		return "passed over: this door cannot carry it out"
	case w.role.front() && !r.concernsFront():
		return "left to the milter"
	case w.role.local() && (r.refuses() || r.changesState() || r.needs.any(needDelegated)):
		return "passed over for local mail"
	case w.relay != nil && (r.throttles() || r.needs.any(needDelegated|needConnections)):
		return "passed over for mail from an external relay"
	case r.Action == config.Greylist && (w.trusted || !w.client.IP.IsValid()):
		return "passed over for a trusted or unknown client"
	case r.shadow && w.shadowEnded:
		return "not reached, were the shadow rules in force"
	case r.Action == config.ReplaceRecipient && w.rewrite != nil, r.Action == config.ReplaceSender && w.newSender != nil:
		return "passed over: the address has been replaced already"
	case w.planOnly && (r.Action == config.Discard || !w.waiting && (r.changesState() || r.needs.any(needDelegated))):
		return "passed over"
	}
	return ""
}

// selects tries the selectors that can be tried at this stage.
func (w *walk) selects(r *rule) bool {
	if r.senders != nil && !w.found(r.senders.Err(), r.senders.Contains(w.envelope.Sender)) ||
		r.recipients != nil && !w.found(r.recipients.Err(), r.recipients.Contains(w.address)) {
		return false
	}
	if w.clientIsHidden() {
		return true
	}
	c := w.client
	return (r.clients == nil || c.IP.IsValid() && w.found(r.clients.Err(), r.clients.Contains(c.IP))) &&
		(r.helos == nil || c.Helo != "" && w.found(r.helos.Err(), r.helos.Contains(c.Helo))) &&
		(r.logins == nil || c.Login != "" && w.found(r.logins.Err(), r.logins.Contains(c.Login)))
}

// found passes on a list's answer. A "no" from a list that has never loaded is a fault.
func (w *walk) found(unloaded error, contains bool) bool {
	if !contains {
		w.failOn(unloaded)
	}
	return contains
}

func (w *walk) clientIsHidden() bool { return w.stage == door.AtRcpt && w.relay != nil }

// tooEarlyFor reports whether a rule must wait for the message. Side effects
// wait if an accept above could still spare the recipient them.
func (w *walk) tooEarlyFor(r *rule) bool {
	if w.stage != door.AtRcpt {
		return false
	}
	overruled := w.waiting || r.shadow && w.shadowWaiting
	return r.needs.any(needMessage) ||
		r.needs.any(needClient) && w.clientIsHidden() ||
		overruled && (r.changesState() || r.needs.any(needDelegated) || r.shadow)
}

// await notes a rule that the message will decide.
func (w *walk) await(r *rule) string {
	w.rcpt.awaits = true
	if r.Action == config.Accept {
		w.shadowWaiting = true
		w.waiting = w.waiting || !r.shadow
	}
	if w.role.front() && w.waiting {
		return w.leaveToMilter()
	}
	if !r.shadow {
		w.expect(r)
	}
	return door.Waits
}

func (w *walk) leaveToMilter() string {
	w.ended = true
	return "left to the milter"
}

// onFault deals with a rule that could not be decided.
func (w *walk) onFault(r *rule) string {
	f := w.current.fault
	switch {
	case w.current.unscanned:
		return "passed over: no scanner's result for this message"
	case r.shadow || r.OnError == config.IgnoreErrors || w.planOnly && !w.waiting:
		w.note(r.Name + " was passed over: " + f.cause)
		return "passed over: " + f.cause
	case w.waiting:
		return w.await(r)
	case r.Action == config.Accept:
		// It matters only if a rule below would stop the mail.
		w.unsure = f
		w.expectShield(r)
		return "undecided: " + f.cause
	default:
		w.endOnFault(r, f)
		return "undecided: " + f.cause
	}
}

func (w *walk) endOnFault(r *rule, f *fault) {
	if f.theirs && w.capped() {
		w.end(cappedRuling(r.Name, f.cause))
		return
	}
	ruled := faultRuling(r.Name, f)
	if !f.reply.Refuses() {
		ruled.action = door.Hold
		w.addItem(wholeMessage, "held on a fault")
	}
	w.end(ruled)
}

func cappedRuling(rule, instead string) ruling {
	return ruling{action: door.Junk, rule: rule, reason: "mail from an external relay is junked, not refused: " + instead}
}

func (w *walk) end(r ruling) {
	w.ruling, w.ended = r, true
	if r.action == door.Junk {
		w.junkRule = r.rule
	}
}

// verdict is the walk's result as a door takes it.
func (w *walk) verdict() door.Verdict {
	if w.stage == door.AtRcpt && w.rcpt.awaits && !w.reply.Refuses() {
		w.ruling = ruling{reason: "some rules wait for the message"}
	}
	if w.role.front() && !w.reply.Refuses() {
		w.matched, w.shadow = nil, nil // the milter will log them
	}
	if w.action == "" {
		w.action, w.rule = door.Accept, door.RuleDefault
	}
	v := door.Verdict{Recipient: w.rcpt.address, Action: w.action, Rule: w.rule, Reply: w.reply, Reason: w.fullReason()}
	if !w.reply.Refuses() && !v.Dropped() {
		v.To = w.to
	}
	v.MayRelay = w.rcpt.external && !w.reply.Refuses()
	return v
}
