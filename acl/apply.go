package acl

import (
	"slices"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/observe/logline"
	"github.com/postern/postern/internal/policy/door"
)

// apply carries out a rule that applies, and says what it did for the trace.
func (w *walk) apply(r *rule) string {
	if r.changesState() {
		return w.changeState(r)
	}
	return w.act(r, "")
}

// changeState counts, greylists or adds to a list, and acts if that says to defer.
func (w *walk) changeState(r *rule) string {
	switch adds := r.Action == config.AddToList; {
	case adds && w.role.front():
		return w.leaveToMilter() // a refusal here would keep the milter from adding
	case w.role.front():
		w.leftToMilter = append(w.leftToMilter, r)
		return "left to the milter"
	case adds && w.unsure != nil:
		return "passed over: an accept above might have applied"
	case adds && r.shadow:
		return w.applyInShadow(r)
	}
	s := w.settle(r)
	switch {
	case w.current.fault != nil:
		return w.onFault(r)
	case s.defers:
		w.current.final = s.final
		return w.act(r, s.detail)
	case s.applied:
		w.matched = append(w.matched, r.Name)
	}
	return s.detail
}

// act gives a rule its effect on the mail. The detail is for the log.
func (w *walk) act(r *rule, detail string) string {
	switch {
	case r.shadow:
		return w.applyInShadow(r)
	case w.unsure != nil && (r.endsWalk() && r.Action != config.Accept || r.Action == config.Junk):
		w.endOnFault(r, w.unsure)
		return "undecided: an accept above might have applied"
	case r.endsWalk() || r.throttles():
		return w.decide(r, detail)
	default:
		return w.modify(r)
	}
}

func (w *walk) applyInShadow(r *rule) string {
	if r.rewrite != nil && len(r.rewrite.targets(w, r)) == 0 {
		return doesNotApply
	}
	would := logline.Shadow{Rule: r.Name, Action: string(r.Action)}
	if r.endsWalk() || r.throttles() {
		w.shadowEnded = true
		ruled := w.rulingOf(r, "")
		would.Action, would.Reply = string(ruled.action), ruled.reply.String()
	}
	w.shadow = append(w.shadow, would)
	return "shadow: would " + would.Verb()
}

// decide ends the walk.
func (w *walk) decide(r *rule, detail string) string {
	if w.role.front() && r.refuses() && w.milterWouldThrottle() {
		return w.leaveToMilter()
	}
	w.foresee(r)
	if w.waiting && (r.refuses() || w.caps(r)) {
		w.rcpt.awaits, w.ended = true, true
		return door.Waits
	}
	w.end(w.rulingOf(r, detail))
	w.matched = append(w.matched, r.Name) // in case another verdict takes its place
	return w.String()
}

// rulingOf is what a rule that ends the walk comes to.
func (w *walk) rulingOf(r *rule, detail string) ruling {
	switch {
	case w.caps(r):
		return cappedRuling(r.Name, "the rule says "+string(r.Action))
	case w.current.final.Refuses():
		return refusal(r.Name, r.soften(w.current.final), detail)
	case r.refuses():
		return refusal(r.Name, r.reply.render(w), detail)
	default:
		return ruling{action: door.Action(r.Action), rule: r.Name}
	}
}

// modify carries out an action after which the walk goes on.
func (w *walk) modify(r *rule) string {
	switch r.Action {
	case config.Junk:
		if w.junkRule == "" {
			w.junkRule = r.Name
		}
	case config.AddHeader:
		text := r.headerText.Render(w)
		if w.current.failed() {
			return w.onFault(r)
		}
		w.addHeader(message.NewField(r.headerName, text))
	case config.RemoveHeader:
		w.removeHeaders = append(w.removeHeaders, r.headerName)
	case config.ReplaceRecipient, config.ReplaceSender:
		if !w.replace(r) {
			if w.current.fault != nil {
				return w.onFault(r)
			}
			return doesNotApply
		}
	}
	w.foresee(r)
	w.matched = append(w.matched, r.Name)
	return string(r.Action)
}

func (e *edits) addHeader(field message.Field) {
	if !slices.Contains(e.addHeaders, field) {
		e.addHeaders = append(e.addHeaders, field)
	}
}

func (e *edits) merge(other edits) {
	for _, field := range other.addHeaders {
		e.addHeader(field)
	}
	for _, name := range other.removeHeaders {
		if !slices.Contains(e.removeHeaders, name) {
			e.removeHeaders = append(e.removeHeaders, name)
		}
	}
	if e.newSender == nil {
		e.newSender = other.newSender
	}
}
