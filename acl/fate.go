package acl

import (
	"cmp"
	"slices"
	"strings"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/policy/door"
)

// fate is what a walk has found for one recipient.
type fate struct {
	rcpt *recipient
	// address is the recipient's, or a new one that it was rerouted to.
	address address.Address
	ruling
	edits
	junkRule string            // the rule that junked this copy
	to       []address.Address // where the copy goes instead
	junked   []address.Address // those of to that junk_to has made

	// These are for the log and the history.
	junkGrounds []door.Reading
	matched     []string
	shadow      []door.Shadow
	notes       set[string]
}

// ruling is what was decided for a recipient, and by which rule.
type ruling struct {
	action door.Action // "" while nothing has been decided
	rule   string
	reply  door.Reply
	reason string
	fault  *fault // something has failed; the policy did not ask for this
	bySPF  bool   // the gate's refusal hangs on the day's DNS
	// grounds are what the rule has read, for the history.
	grounds []door.Reading
}

func refusal(rule string, reply door.Reply, reason string) ruling {
	r := ruling{action: door.Reject, rule: rule, reply: reply, reason: reason}
	if reply.Temporary() {
		r.action = door.Defer
	}
	return r
}

func cappedRuling(rule, instead string) ruling {
	return ruling{action: door.Junk, rule: rule, reason: "mail from an external relay is junked, not refused: " + instead}
}

// fault is why something could not be decided.
type fault struct {
	cause string     // for the log: it may name our servers
	reply door.Reply // the zero Reply holds the message
	// theirs is set when the sender is at fault, so that waiting may never help.
	theirs bool
}

func ourFault(err error) *fault { return &fault{cause: err.Error(), reply: door.TryLater()} }

func faultRuling(rule string, f *fault) ruling {
	r := refusal(rule, f.reply, f.cause)
	r.fault = f
	if !f.reply.Refuses() {
		r.action = door.Hold
	}
	return r
}

// awaitsRepair reports whether the ruling is a deferral that ends when we mend something.
func (r ruling) awaitsRepair() bool { return r.fault != nil && !r.fault.theirs }

// edits are changes to the whole message.
type edits struct {
	addHeaders    set[message.Field]
	removeHeaders set[string]
	newSender     *address.Address
}

func (e *edits) merge(other *edits) {
	e.addHeaders.addAll(other.addHeaders.items)
	e.removeHeaders.addAll(other.removeHeaders.items)
	e.newSender = cmp.Or(e.newSender, other.newSender)
}

// absorb takes in an effect after which the walk goes on.
func (c *fate) absorb(label string, e effect) {
	if e.junk {
		c.junkRule = cmp.Or(c.junkRule, label)
	}
	if e.addHeader.Name != "" {
		c.addHeaders.add(e.addHeader)
	}
	if e.removeHeader != "" {
		c.removeHeaders.add(e.removeHeader)
	}
	if e.to != nil {
		c.to = e.to
	}
	c.newSender = cmp.Or(c.newSender, e.sender)
}

func (c *fate) getsCopy() bool { return !c.reply.Refuses() && c.action != door.Discard }

// targets is where the copy goes, rewritten or not.
func (c *fate) targets() []address.Address {
	if len(c.to) == 0 {
		return []address.Address{c.address}
	}
	return c.to
}

func (c *fate) addTargets(targets ...address.Address) {
	for _, target := range targets {
		if !containsAddress(c.to, target) {
			c.to = append(c.to, target)
		}
	}
}

func containsAddress(list []address.Address, a address.Address) bool {
	return slices.ContainsFunc(list, func(other address.Address) bool {
		return other.Domain == a.Domain && other.Folded() == a.Folded()
	})
}

// verdict is the fate as a door takes it.
func (c *fate) verdict() door.Verdict {
	v := door.Verdict{
		Recipient: c.rcpt.address, Action: c.action, Rule: c.rule, Reply: c.reply, Reason: c.reason,
		MayRelay: (c.rcpt.external || c.rcpt.returnsTo != nil) && !c.reply.Refuses(), BySPF: c.bySPF,
	}
	if c.action == "" {
		v.Action, v.Rule = door.Accept, door.RuleDefault
	}
	if notes := strings.Join(c.notes.items, "; "); v.Reason == "" {
		v.Reason = notes
	} else if notes != "" {
		v.Reason += "; " + notes
	}
	if c.getsCopy() {
		v.To = c.to
	}
	return v
}
