package acl

import (
	"fmt"
	"slices"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/state/turns"
)

// maxAttempts is how often a message is deferred because its verdicts differ.
// Once is enough, unless the sender or the verdicts change at each attempt.
const maxAttempts = 5

// The groups that recipients fall into after the message. Those who get a copy
// are further told apart by their hold and headers.
const (
	anyGroup      = "" // it can share any reply
	deferredGroup = "deferred"
	refusedGroup  = "refused"
	keptGroup     = "kept"
)

// senderName is what a sender's turns are kept under.
func (t *Transaction) senderName() string {
	if t.envelope.Sender.IsNull() { // which all hosts share
		return t.envelope.Peer.IP.String()
	}
	return t.envelope.Sender.Folded().String()
}

func (t *Transaction) recall(rcpt *recipient) {
	if !t.policy.mayDiffer {
		return
	}
	memory, now := t.policy.services.Turns, t.policy.services.Now()
	if !t.recalled {
		t.recalled = true
		t.yetToYield, t.hasTurns = memory.Waiting(t.deadline.storeContext(), now, t.senderName())
	}
	if t.hasTurns {
		rcpt.turn = memory.Recall(t.deadline.storeContext(), now, t.senderName(), rcpt.address.String())
		rcpt.remembered = rcpt.turn.Group != ""
	}
}

func (t *Transaction) remember(rcpt *recipient, turn turns.Turn) {
	t.policy.services.Turns.Remember(t.deadline.storeContext(), t.policy.services.Now(), t.senderName(), rcpt.address.String(), turn)
}

func (t *Transaction) rememberSender(waiting int) {
	t.policy.services.Turns.SetWaiting(t.deadline.storeContext(), t.policy.services.Now(), t.senderName(), waiting)
}

// outOfTurn reports whether an earlier attempt has shown that rcpt must wait.
func (t *Transaction) outOfTurn(rcpt *recipient) bool {
	return rcpt.turn.Yields || rcpt.turn.Group != "" && slices.ContainsFunc(t.recipients, func(other *recipient) bool {
		return other.turn.Group != "" && other.turn.Group != rcpt.turn.Group
	})
}

func (v verdicts) groupOf(w *walk) string {
	diverts := v.policy.config.Message.Mixed == config.Divert
	switch {
	case w.reply.Refuses() && v.role.repliesEach():
		return anyGroup
	case w.action == door.Defer:
		return deferredGroup
	case w.action == door.Reject && !v.canNotify() && (!diverts || !w.junkGoesToFolder()):
		return refusedGroup
	case w.action == door.Discard && v.role.editsRecipients():
		return anyGroup
	case diverts && v.role.editsRecipients() || v.canNotify():
		return keptGroup
	case w.action != door.Hold && w.action != door.Discard && len(w.addHeaders)+len(w.removeHeaders) == 0:
		return keptGroup
	default:
		return turns.Digest(fmt.Sprint(w.action == door.Hold, w.action == door.Discard, w.addHeaders, w.removeHeaders))
	}
}

// takeTurns defers a message whose recipients cannot share one reply, and notes
// who is to wait at the next attempt. It gives the zero ruling if they can, or
// if waiting would not help, and then reports the latter as stuck.
func (v verdicts) takeTurns() (deferral ruling, stuck bool) {
	if v.trusted || len(v.walks) < 2 {
		return ruling{}, false
	}
	groups, sizes, ofClass := make([]string, len(v.walks)), map[string]int{}, map[string]string{}
	for i, w := range v.walks {
		if groups[i] = v.groupOf(w); groups[i] != anyGroup {
			sizes[groups[i]]++
			ofClass[w.rcpt.class] = groups[i]
		}
	}
	if len(sizes) < 2 {
		return ruling{}, false
	}
	// Those who were split off will be back at the next attempt.
	for _, rcpt := range v.splitOff {
		if rcpt.remembered {
			sizes[anyGroup]++
		} else {
			sizes[ofClass[rcpt.class]]++
		}
	}
	first := ""
	for _, group := range groups {
		if group != anyGroup && group != deferredGroup &&
			(first == "" || sizes[group] > sizes[first] || sizes[group] == sizes[first] && first == refusedGroup) {
			first = group
		}
	}
	mustWait := -sizes[first]
	for _, size := range sizes {
		mustWait += size
	}
	deferred := v.with(door.Defer)
	if v.role.repliesEach() {
		deferred = nil
	}
	tooMany := mustWait > v.policy.config.Message.SplitLimit
	if i := slices.IndexFunc(deferred, func(w *walk) bool { return w.ours }); i >= 0 && tooMany {
		return deferred[i].ruling, false // it ends when the fault does
	}
	outsider := v.walks[slices.IndexFunc(groups, func(group string) bool { return group != first && group != anyGroup })]
	if tooMany && len(deferred) == 0 || !slices.ContainsFunc(deferred, func(w *walk) bool { return w.ours }) && v.attempts(outsider) > maxAttempts {
		return ruling{}, true
	}

	for i, w := range v.walks {
		switch {
		case groups[i] != first && groups[i] != anyGroup:
			v.remember(w.rcpt, turns.Turn{Group: groups[i], Yields: true})
		case w.rcpt.remembered:
			v.forget(w.rcpt)
		}
	}
	v.rememberSender(mustWait)
	deferral = refusal(door.RuleRetry, door.Reply{Code: 451, Status: "4.7.1", Text: "The recipients have different policies, try again"},
		"the recipients' verdicts differ, so they take turns from the next attempt")
	if len(deferred) > 0 {
		deferral.reply = deferred[0].reply
	}
	return deferral, false
}

// attempts counts this attempt at the message, which is known by its header.
func (v verdicts) attempts(outsider *walk) int64 {
	names := []string{outsider.rcpt.address.String()}
	for _, name := range []string{"Message-ID", "From", "Date", "Subject"} {
		names = append(names, v.header().Get(name))
	}
	if v.header().Get("Message-ID") == "" {
		names = append(names, v.senderName())
	}
	return v.policy.services.Turns.Count(v.deadline.storeContext(), v.policy.services.Now(), names...)
}

func (t *Transaction) forget(rcpt *recipient) {
	t.remember(rcpt, turns.Turn{})
}

// endTurn forgets the recipients who have had their answer. Those who were
// deferred let the ones who were split off go first next time, or a deferral
// that lasts would keep all of them out.
func (v verdicts) endTurn(outcome door.Outcome) {
	switch {
	case !outcome.Reply.Temporary():
		for _, rcpt := range v.recipients {
			if rcpt.remembered {
				v.forget(rcpt)
			}
		}
		if slices.ContainsFunc(v.splitOff, func(r *recipient) bool { return r.turn.Yields }) {
			v.rememberSender(0)
		}
	case len(v.splitOff) > 0 && !v.trusted && !slices.ContainsFunc(v.walks, func(w *walk) bool { return w.rule == door.RuleRetry }):
		for _, rcpt := range v.recipients {
			v.remember(rcpt, turns.Turn{Group: deferredGroup, Yields: true})
		}
		v.rememberSender(0)
	}
}
