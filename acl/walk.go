package acl

import (
	"slices"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/policy/door"
)

// walk is one pass over the rules for one recipient. It tries each rule in a
// trial, and gathers the effects in a fate.
type walk struct {
	*facts
	fate
	trial    *trial   // apart, since conditions keep it from living on the stack
	forecast forecast // at RCPT

	ended       bool
	shadowEnded bool   // a shadow rule would have ended the walk
	unsure      *fault // an accept above might have applied, but for this
	rewrite     *rule  // the rule that replaced the address

	// At RCPT:
	waiting       bool    // an accept above may yet overrule a refusal
	shadowWaiting bool    // the same, were the shadow rules in force
	forecastOnly  bool    // see plan.classOf
	leftToMilter  []*rule // limits and greylisting that policyd has passed
}

func newWalk(f *facts, counted *tally, rcpt *recipient, at place) *walk {
	return &walk{
		facts: f,
		fate:  fate{rcpt: rcpt, address: at.address},
		trial: &trial{facts: f, tally: counted, rcpt: rcpt, place: at, tracing: f.keepsReadings()},
		// An external relay has accepted the mail already, so only the gate refuses at RCPT.
		waiting: f.clientIsHidden(),
	}
}

// run walks the top-level rules, the source block's and the destination
// blocks', and then follows the recipient to wherever it was rewritten.
func (w *walk) run() {
	if w.rcpt.unreturnable != nil {
		w.holdUnreturnable()
		return
	}
	w.returnToSender()
	sources, err := w.policy.sources.match(w.ctx, w.envelope.Sender)
	w.walkRules(w.policy.rules)
	w.walkBlocks(sources, err)
	w.walkDestinations(sources)
	w.resolve(sources, nil)
}

// walkDestinations walks the source's own destination block and then the
// top-level one, so that a forged sender escapes no recipient's rules.
func (w *walk) walkDestinations(sources []*block) {
	for _, source := range sources {
		w.walkBlocks(source.destinations.match(w.ctx, w.address))
	}
	w.walkBlocks(w.policy.destinations.match(w.ctx, w.address))
}

// walkBlocks takes the error for a block that could not be looked up, after these.
func (w *walk) walkBlocks(chain []*block, err error) {
	for _, b := range chain {
		w.walkRules(b.rules)
	}
	if err != nil && (!w.ended || w.action == door.Junk) { // junk still needs the block's aliases
		w.end(faultRuling(door.RuleBlocks, ourFault(err)))
	}
}

func (w *walk) walkRules(rules []*rule) {
	for i, r := range rules {
		if w.ended && !w.mayBeJunked() {
			return
		}
		if w.ended && r.action.replaces != theRecipient {
			continue
		}
		w.trial.begin(r)
		result := w.step(r, rules[i+1:])
		w.notes.addAll(w.trial.notes)
		if w.traces() {
			w.policy.services.Trace(w.trial.step(result))
		}
	}
}

// mayBeJunked reports whether a walk that has ended may still send its copy to
// junk_to. The aliases below must then be resolved, or the copy would bounce.
func (w *walk) mayBeJunked() bool {
	diverts := w.policy.config.Message.Mixed == config.Divert
	if w.stage == door.AtRcpt {
		return w.action == "" && (w.capped() || diverts) // a refusal waits for the message
	}
	// In any mode, a refused copy is junked if its recipient cannot be sent apart.
	diverts = diverts || w.policy.junkTo != nil && len(w.recipients) > 1
	return w.action == door.Junk || diverts && w.reply.Refuses() && !w.awaitsRepair()
}

// step tries one rule.
func (w *walk) step(r *rule, below []*rule) door.Result {
	if why := w.passesOver(r); why != door.NotPassedOver {
		return passedOver(why)
	}
	t := w.trial
	applies := t.selects()
	switch {
	case t.failed():
		return w.onFault(r)
	case !applies:
		return door.Result{Kind: door.DoesNotApply}
	case w.role.front() && r.needs.any(needCheck|needConnections):
		return w.leaveToMilter()
	case w.content.BeforeData && r.needs.any(needSize):
		// Nothing below such an accept may happen yet.
		w.ended = w.ended || r.action.ends == door.Accept && !r.shadow
		return passedOver(door.SizeUnknown)
	case w.tooEarlyFor(r):
		return w.await(r)
	}

	w.askChecksAhead(r, below)
	applies = t.holds()
	if assume := w.policy.services.Assume; assume != nil {
		applies = assume(t.step(door.Result{}), applies)
	}
	switch {
	case t.failed():
		return w.onFault(r)
	case !applies:
		return door.Result{Kind: door.DoesNotApply}
	case w.role.front() && r.action.state == counts:
		w.leftToMilter = append(w.leftToMilter, r)
		return passedOver(door.LeftToMilter)
	case w.role.front() && r.action.state == writes:
		return w.leaveToMilter() // a refusal here would keep the milter from writing
	case w.unsure != nil && r.action.state == writes:
		return passedOver(door.AcceptUndecided)
	}
	return w.carryOut(r)
}

func passedOver(why door.Why) door.Result { return door.Result{Kind: door.PassedOver, Why: why} }

// passesOver says why a rule is not for this door or this mail.
func (w *walk) passesOver(r *rule) door.Why {
	a := r.action
	switch {
	case r.needs.any(w.role.lacks), w.relay != nil && w.role.lacks.any(needHeader) && r.needs.any(needClient):
		return door.DoorCannot
	case w.role.front() && !r.concernsFront():
		return door.LeftToMilter
	case w.role.local() && (a.refuses() || r.hasSideEffects() && !a.holdsFloods()):
		return door.LocalMail
	case w.relay != nil && (a.state == counts || r.needs.any(needDelegated|needConnections)):
		return door.RelayedMail
	case r.needs.any(needStranger) && (w.trusted || !w.client.IP.IsValid()):
		return door.NoStranger
	case r.shadow && w.shadowEnded:
		return door.ShadowEnded
	case a.replaces == theRecipient && w.rewrite != nil, a.replaces == theSender && w.newSender != nil:
		return door.ReplacedAlready
	case w.forecastOnly && (a.ends == door.Discard || !w.waiting && r.hasSideEffects()):
		return door.DoorCannot
	}
	return door.NotPassedOver
}

// tooEarlyFor reports whether a rule must wait for the message. Side effects
// wait if an accept above could still spare the recipient them.
func (w *walk) tooEarlyFor(r *rule) bool {
	if w.stage != door.AtRcpt {
		return false
	}
	overruled := w.waiting || r.shadow && w.shadowWaiting
	return r.needs.any(needMessage) ||
		r.needs.any(needClient) && w.clientIsHidden() ||
		r.needs.any(needAuthor) && w.trial.awaitsAuthor() ||
		overruled && (r.hasSideEffects() || r.shadow)
}

// await notes a rule that the message will decide.
func (w *walk) await(r *rule) door.Result {
	w.rcpt.awaits = true
	if r.action.ends == door.Accept {
		w.shadowWaiting = true
		w.waiting = w.waiting || !r.shadow
	}
	if w.role.front() && w.waiting {
		return w.leaveToMilter()
	}
	if !r.shadow {
		w.forecast.possible(w.trial)
	}
	return door.Result{Kind: door.Waits}
}

// carryOut gives a rule that applies its effect.
func (w *walk) carryOut(r *rule) door.Result {
	t := w.trial
	t.dry, t.unsure = r.shadow && r.action.state == writes, w.unsure != nil
	e := t.perform()
	switch {
	case t.failed():
		return w.onFault(r)
	case e.idle:
		return door.Result{Kind: door.DoesNotApply, Detail: e.detail}
	case e.passes:
	case r.shadow:
		return w.noteShadow(r, e)
	case w.unsure != nil && !w.ended && r.action.changesFate(e):
		if e.to != nil { // the cap may junk the copy, which must go where the alias leads
			w.rewrite, w.to = r, e.to
		}
		w.endOnFault(r, w.unsure)
		return door.Result{Kind: door.Undecided, Why: door.AcceptUndecided}
	case r.action.endsWith(e):
		return w.decide(r, e)
	default:
		if e.junk && w.junkRule == "" {
			w.junkGrounds = t.grounds()
		}
		w.absorb(r.label, e)
		if e.to != nil {
			w.rewrite = r
		}
		w.forecast.certain(t)
	}
	w.matched = append(w.matched, r.label)
	return door.Result{Kind: door.Applied, Action: door.Action(r.Action), Detail: e.detail}
}

func (w *walk) noteShadow(r *rule, e effect) door.Result {
	would := ruling{action: door.Action(r.Action)}
	if r.action.endsWith(e) {
		w.shadowEnded = true
		would = w.rulingOf(r, e)
	}
	w.shadow = append(w.shadow, door.Shadow{Rule: r.label, Action: string(would.action), Reply: would.reply.String()})
	return door.Result{Kind: door.Shadowed, Action: would.action}
}

// decide ends the walk.
func (w *walk) decide(r *rule, e effect) door.Result {
	if w.role.front() && r.action.refuses() && w.milterWouldThrottle() {
		return w.leaveToMilter()
	}
	w.forecast.certain(w.trial)
	if w.waiting && (r.action.refuses() || w.caps(r.action)) {
		w.rcpt.awaits, w.ended = true, true
		return door.Result{Kind: door.Waits}
	}
	w.end(w.rulingOf(r, e))
	w.grounds = w.trial.grounds()
	w.matched = append(w.matched, r.label) // in case another verdict takes its place
	return w.result()
}

// rulingOf is what an effect that ends the walk comes to.
func (w *walk) rulingOf(r *rule, e effect) ruling {
	switch {
	case w.caps(r.action):
		return cappedRuling(r.label, "the rule says "+string(r.Action))
	case r.action.refuses():
		return refusal(r.label, r.reply.render(w.trial, e), e.detail)
	default:
		return ruling{action: r.action.ends, rule: r.label, reason: e.detail}
	}
}

// onFault deals with a rule that could not be decided.
func (w *walk) onFault(r *rule) door.Result {
	f := w.trial.fault
	switch {
	case w.trial.unscanned:
		return passedOver(door.Unscanned)
	case r.shadow || r.OnError == config.IgnoreErrors || w.forecastOnly && !w.waiting:
		w.trial.note(r.label + " was passed over: " + f.cause)
		return door.Result{Kind: door.PassedOver, Why: door.Failed, Detail: f.cause}
	case w.waiting:
		return w.await(r)
	case r.action.ends == door.Accept:
		// It matters only if a rule below would change the mail's fate.
		w.unsure = f
		w.forecast.possible(w.trial)
	default:
		w.endOnFault(r, f)
	}
	return door.Result{Kind: door.Undecided, Why: door.Failed, Detail: f.cause}
}

func (w *walk) endOnFault(r *rule, f *fault) {
	if f.theirs && w.capped() {
		w.end(cappedRuling(r.label, f.cause))
		return
	}
	w.end(faultRuling(r.label, f))
	w.grounds = w.trial.grounds()
	if w.action == door.Hold {
		w.forecast.add(prospect{reach: wholeMessage, effect: "held on a fault"})
	}
}

func (w *walk) end(r ruling) {
	w.ruling, w.ended = r, true
	if r.action == door.Junk {
		w.junkRule = r.rule
	}
}

func (w *walk) leaveToMilter() door.Result {
	w.ended = true
	return passedOver(door.LeftToMilter)
}

// milterWouldThrottle reports whether a rule that policyd has left to the milter
// would defer. policyd must then hold its own refusal back, or the client would
// get another answer than the policy's.
func (w *walk) milterWouldThrottle() bool {
	return slices.ContainsFunc(w.leftToMilter, func(r *rule) bool {
		peek := *w.trial
		peek.begin(r)
		peek.dry = true
		return r.action.endsWith(peek.perform()) || peek.fault != nil
	})
}

// askChecksAhead asks, side by side, the checks that this walk is sure to need:
// those of r, and of the rules below it up to the first that could end the walk.
func (w *walk) askChecksAhead(r *rule, below []*rule) {
	if !slices.ContainsFunc(r.sureChecks, w.trial.hasYetToAsk) {
		return
	}
	names, ahead := slices.Clone(r.sureChecks), *w.trial
	for last := r; len(below) > 0 && (last.shadow || last.action.ends == ""); last, below = below[0], below[1:] {
		next := below[0]
		ahead.begin(next)
		if w.passesOver(next) == door.NotPassedOver && !w.tooEarlyFor(next) && !next.needs.any(needDelegated) && ahead.selects() {
			names = append(names, next.sureChecks...)
		}
	}
	w.trial.askChecks(names)
}

// overrule ends the walk with a ruling that no rule of the file gave, unless that is zero.
func (w *walk) overrule(r ruling) {
	if r.action == "" {
		return
	}
	w.end(r)
	if w.traces() {
		w.policy.services.Trace(door.Step{Stage: w.stage, Recipient: w.rcpt.address, Rule: r.rule, Result: r.result()})
	}
}
