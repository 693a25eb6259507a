package acl

import (
	"strconv"
	"strings"

	"github.com/postern/postern/internal/policy/door"
)

// forecast is what a walk at RCPT has learnt of the walk after the message: the
// rules that will or may do something to the message as a whole, in order.
// Recipients with equal forecasts get the same reply, hold and headers whatever
// the message turns out to be, so they can share a transaction.
type forecast struct {
	prospects set[prospect]
	// alone is set when nothing can be foreseen.
	alone bool
	// rewriteAhead is set when the message may yet change where the copy goes.
	rewriteAhead bool
	// room, if not 0, is the most recipients that a waiting limit could ever let
	// through. A message with more would be deferred at every try.
	room int64
}

// prospect is equal for rules that do the same to the same messages.
type prospect struct {
	reach  reach
	effect string
	test   string // "" for a rule that is known to apply
	values string // of the facts about the recipient that it reads
}

// prospectOf is what the rule on trial does through this door, to this peer's mail.
func prospectOf(t *trial) prospect {
	a := t.rule.action
	switch {
	case t.caps(a):
		return prospect{reach: junkAndShield, effect: "capped"}
	case a.refuses() && t.role.repliesEach(), a.ends == door.Discard && t.role.editsRecipients():
		return prospect{reach: oneRecipient}
	default:
		return prospect{reach: a.reach, effect: t.rule.effectKey}
	}
}

// certain notes a rule that is known to apply.
func (f *forecast) certain(t *trial) {
	if t.stage == door.AtRcpt && t.rule.action.reach != shield {
		f.add(prospectOf(t))
	}
}

// possible notes a rule that the message will decide.
func (f *forecast) possible(t *trial) {
	if t.stage != door.AtRcpt {
		return
	}
	r, p := t.rule, prospectOf(t)
	p.test = r.testKey
	// A failure here is not yet the rule's: the rule is tried after the message.
	ahead := *t
	for _, fact := range r.recipientFacts {
		if fact.check == "" && !fact.needs.any(needMessage) && (!fact.needs.any(needClient) || !t.clientIsHidden()) {
			p.values += "\x00" + fact.Format(&ahead)
		} else { // it is not asked before its time
			p.values += "\x00" + t.address.String()
		}
	}
	if p.reach == wholeMessage && r.room != nil {
		f.narrow(r.room(&ahead))
	}
	if r.forEach || ahead.fault != nil {
		p.values += "\x00" + t.address.String()
	}
	t.readings = ahead.readings
	if r.action.replaces == theRecipient {
		f.rewriteAhead = true
		f.alone = f.alone || r.Reroute
	}
	f.add(p)
}

func (f *forecast) add(p prospect) {
	if p.reach != oneRecipient {
		f.prospects.add(p)
	}
}

func (f *forecast) narrow(room int64) {
	if room > 0 && (f.room == 0 || room < f.room) {
		f.room = room
	}
}

// follow takes in the forecast for an address that the recipient was rerouted to.
func (f *forecast) follow(next *forecast, class string) {
	// Forecasts for several addresses do not add up to one that can be compared.
	f.alone = f.alone || class != ""
	f.rewriteAhead = f.rewriteAhead || next.rewriteAhead
	f.narrow(next.room)
}

// class is equal for walks with equal forecasts, and "" for one that does
// nothing to the whole message.
func (w *walk) class() string {
	var text strings.Builder
	end := 0 // shields count only above something that they could keep off
	alone := w.forecast.alone
	var hasFolder *bool
	var ifForwarded *string
	for _, p := range w.forecast.prospects.items {
		if p.reach == junkCopy || p.reach == junkAndShield {
			switch {
			case w.forecast.rewriteAhead:
				alone = true
			case w.policy.forwarding.keepsJunk() && once(&ifForwarded, w.junkEffect) != "":
				p.reach, p.effect = wholeMessage, p.effect+" and "+*ifForwarded
			case !once(&hasFolder, func() bool { return w.hasJunkFolder(&w.fate) }):
				p.reach = wholeMessage
			case p.reach == junkCopy:
				continue
			}
		}
		for _, part := range []string{strconv.Itoa(int(p.reach)), p.effect, p.test, p.values} {
			text.WriteString(part)
			text.WriteByte('\n')
		}
		if p.reach == wholeMessage {
			end = text.Len()
		}
	}
	if alone {
		return "alone " + w.rcpt.address.String()
	}
	return text.String()[:end]
}
