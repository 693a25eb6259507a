package acl

import (
	"slices"
	"strings"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/state/turns"
)

// plan is what a walk at RCPT has learnt of the walk after the message: the
// rules that will or may do something to the message as a whole, in order.
// Recipients with equal plans get the same reply, hold and headers whatever the
// message turns out to be, so they can share a transaction.
type plan struct {
	items []planItem
	// alone is set when nothing can be foreseen.
	alone bool
	// rewriteAhead is set when the message may yet change where the copy goes.
	rewriteAhead bool
	// room, if not 0, is the most recipients that a waiting limit could ever let
	// through. A message with more would be deferred at every try.
	room int64
}

type planItem struct {
	reach reach
	key   string
}

// reach is whom an action touches.
type reach int

const (
	oneRecipient reach = iota
	wholeMessage
	// shield touches nothing, but keeps the rules below from applying.
	shield
	// junkCopy touches one recipient where junk_to can take the copy, and
	// otherwise the whole message, by its header.
	junkCopy
	// junkAndShield is a refusal under the cap.
	junkAndShield
)

func (w *walk) reachOf(r *rule) reach {
	switch {
	case w.caps(r):
		return junkAndShield
	case r.refuses() && w.role.repliesEach(), r.Action == config.Discard && w.role.editsRecipients():
		return oneRecipient
	}
	switch r.Action {
	case config.Accept:
		return shield
	case config.Junk:
		return junkCopy
	case config.Log, config.AddToList, config.ReplaceRecipient:
		return oneRecipient
	default:
		return wholeMessage
	}
}

// effectOf is equal for rules that do the same to this mail.
func (w *walk) effectOf(r *rule) string {
	if w.reachOf(r) == junkAndShield {
		return "capped"
	}
	return r.effectKey
}

// foresee plans a rule that is known to apply.
func (w *walk) foresee(r *rule) {
	if w.stage == door.AtRcpt && r.Action != config.Accept {
		w.addItem(w.reachOf(r), w.effectOf(r))
	}
}

// expect plans a rule that the message will decide.
func (w *walk) expect(r *rule) {
	key := w.effectOf(r) + " if " + r.testKey
	for _, f := range r.recipientFacts {
		if f.check != "" {
			key += "\x00" + w.address.String()
		} else {
			key += "\x00" + f.Format(w)
		}
	}
	if r.limit != nil && r.limit.perRecipient {
		key += "\x00" + w.address.String()
	}
	if l := r.limit; l != nil && l.unit == config.Recipients && w.reachOf(r) == wholeMessage && (w.room == 0 || l.Max < w.room) {
		w.room = l.Max
	}
	if r.Action == config.ReplaceRecipient {
		w.rewriteAhead = true
		w.alone = w.alone || r.Reroute
	}
	w.addItem(w.reachOf(r), key)
}

// expectShield plans an accept that a fault has left undecided.
func (w *walk) expectShield(r *rule) {
	if w.stage == door.AtRcpt {
		w.expect(r)
	}
}

func (p *plan) addItem(reach reach, key string) {
	if item := (planItem{reach, key}); reach != oneRecipient && !slices.Contains(p.items, item) {
		p.items = append(p.items, item)
	}
}

// signature is equal for equal plans, and "" for one that does nothing to the
// whole message.
func (w *walk) signature() string {
	var keys []string
	end := 0 // shields count only above something that they could keep off
	for _, item := range w.items {
		if item.reach == junkCopy || item.reach == junkAndShield {
			switch {
			case w.rewriteAhead:
				w.alone = true
			case !w.junkGoesToFolder():
				item = planItem{wholeMessage, "flag " + item.key}
			case item.reach == junkCopy:
				continue
			}
		}
		if keys = append(keys, item.key); item.reach == wholeMessage {
			end = len(keys)
		}
	}
	if w.alone {
		return "alone " + w.rcpt.address.String()
	}
	return strings.Join(keys[:end], "\n")
}

// splitIfNeeded defers an accepted recipient that cannot share the first one's reply.
func (t *Transaction) splitIfNeeded(w *walk) {
	if w.reply.Refuses() || t.role.front() {
		return
	}
	if !t.trusted {
		t.recall(w.rcpt)
		w.rcpt.class = t.classOf(w)
	}
	full := w.room > 0 && int64(len(t.recipients)) >= w.room
	if !full && !t.outOfTurn(w.rcpt) && (len(t.recipients) == 0 || t.recipients[0].class == w.rcpt.class) {
		return
	}
	// An MTA counts each 452 as an error, and hangs up on a client with too many.
	session, used := t.envelope.Session, len(t.splitOff)
	if session != nil {
		used = session.Splits
	}
	if w.rcpt.turn.Yields {
		t.yetToYield = max(0, t.yetToYield-1)
	} else if !full && !t.outOfTurn(w.rcpt) {
		used += t.yetToYield // they are known to need theirs
	}
	if used >= t.policy.config.Message.SplitLimit {
		return
	}
	if t.splitOff = append(t.splitOff, w.rcpt); session != nil {
		session.Splits++
	}
	if w.rcpt.turn.Yields {
		t.remember(w.rcpt, turns.Turn{Group: w.rcpt.turn.Group})
	}
	w.ruling = ruling{
		action: door.Split,
		rule:   door.RuleSplit,
		// RFC 5321 4.5.3.1.10: clients send such a recipient again, in a new transaction.
		reply:  door.Reply{Code: 452, Status: "4.5.3", Text: "This recipient has another policy, send it in a new transaction"},
		reason: "the message could get another verdict for this recipient than for the first",
	}
	w.traceBuiltIn()
}

func (t *Transaction) classOf(w *walk) string {
	if t.policy.config.Message.Mixed == config.Retry && t.role.editsRecipients() {
		return ""
	}
	if t.policy.config.Message.Mixed == config.Divert && w.junkGoesToFolder() && !w.rewriteAhead {
		return ""
	}
	if w.action == door.Discard && t.role.editsRecipients() {
		// A discard can be done for one recipient, so it must not set this one
		// apart from those under the same rules below it.
		w = t.newWalk(door.AtRcpt, w.rcpt)
		w.planOnly = true
		w.run()
	}
	class := w.signature()
	if class != "" && t.canNotify() {
		return ""
	}
	return class
}
