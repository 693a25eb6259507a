package acl

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/policy/door"
)

// Limits on where one recipient's copy may be sent.
const (
	maxReroutes = 10
	maxTargets  = 1000
)

// resolve settles where the copy goes, once the rules have been walked. path
// has the addresses that were rerouted to get here.
func (w *walk) resolve(source block, path []address.Address) {
	delivers := !w.reply.Refuses() && w.action != door.Discard
	if w.rewrite != nil && w.rewrite.Reroute && (delivers || w.mayBeJunked()) {
		w.reroute(source, append(path, w.address))
	}
	if w.junkRule != "" && (w.action == "" || w.action == door.Accept) {
		w.ruling = ruling{action: door.Junk, rule: w.junkRule}
	}
	if w.stage == door.AfterMessage && w.junkRule != "" && !w.reply.Refuses() && w.action != door.Discard {
		w.sendToJunk()
	}
}

// reroute walks the destination blocks for each new address. The recipient has
// one reply, so the gravest of their verdicts is its own.
func (w *walk) reroute(source block, path []address.Address) {
	targets, dropped := w.to, ruling{}
	w.to = nil
	for _, target := range targets {
		if target.Folded() == w.address.Folded() { // an alias that keeps a copy
			w.addTargets(target)
			continue
		}
		if len(path) > maxReroutes || len(w.to) > maxTargets || containsAddress(path, target) {
			w.end(faultRuling(w.rewrite.Name, &fault{
				cause: "rerouting does not end: " + describePath(append(path, target)),
				reply: door.Reply{Code: 451, Status: "4.4.6", Text: "Routing loop in the recipient's aliases"},
			}))
			return
		}
		next := w.follow(target, source, path)
		switch {
		case next.action == door.Defer, next.action == door.Reject && !w.reply.Refuses():
			if w.end(next.ruling); !w.mayBeJunked() {
				return
			}
		case next.action == door.Discard:
			dropped = next.ruling
			continue
		case w.reply.Refuses(), w.action == door.Hold:
		case next.action == door.Hold, next.action == door.Junk && w.action != door.Junk:
			w.ruling = next.ruling
		}
		w.addTargets(next.targets()...)
	}
	if len(w.to) == 0 {
		w.end(dropped)
	}
}

// follow walks the blocks of one new address, and takes over what that walk
// asks of the message.
func (w *walk) follow(target address.Address, source block, path []address.Address) *walk {
	next := w.newWalk(w.stage, w.rcpt)
	next.address, next.external = target, !w.policy.gate.isLocal(target)
	next.waiting, next.shadowWaiting, next.planOnly = w.waiting, w.shadowWaiting, w.planOnly
	next.unsure = w.unsure
	next.walkDestinations(source)
	next.resolve(source, path)

	w.merge(next.edits)
	w.junked = append(w.junked, next.junked...)
	w.matched = append(w.matched, next.matched...)
	w.shadow = append(w.shadow, next.shadow...)
	w.notes = append(w.notes, next.notes...)
	// Plans for several addresses do not add up to one that can be compared.
	w.alone = w.alone || next.signature() != ""
	w.rewriteAhead = w.rewriteAhead || next.rewriteAhead
	w.room = cmp.Or(w.room, next.room)
	return next
}

func (w *walk) addTargets(targets ...address.Address) {
	for _, target := range targets {
		if !containsAddress(w.to, target) {
			w.to = append(w.to, target)
		}
	}
}

// targets is where the copy goes, rewritten or not.
func (w *walk) targets() []address.Address {
	if len(w.to) == 0 {
		return []address.Address{w.address}
	}
	return w.to
}

// junkAddress is where a's junk goes, if junk_to can take it.
func (t *Transaction) junkAddress(a address.Address) (address.Address, bool) {
	if t.policy.junkTo == nil || !t.role.editsRecipients() || a.Domain == "" || !t.policy.gate.isLocal(a) {
		return a, false
	}
	junk := t.policy.junkTo.Expand(a, t.policy.config.RecipientDelimiter)
	return junk, junk.Valid()
}

func (w *walk) junkGoesToFolder() bool {
	return !slices.ContainsFunc(w.targets(), func(a address.Address) bool {
		_, ok := w.junkAddress(a)
		return !ok
	})
}

// sendToJunk redirects what junk_to can take, and flags the message for the rest.
func (w *walk) sendToJunk() {
	targets, rewritten := w.targets(), len(w.to) > 0
	w.to = nil
	for _, target := range targets {
		if containsAddress(w.junked, target) {
			w.addTargets(target)
			continue
		}
		if junk, ok := w.junkAddress(target); ok {
			w.junked = append(w.junked, junk)
			w.addTargets(junk)
			continue
		}
		w.addHeader(spamFlag())
		if rewritten {
			w.addTargets(target)
		}
	}
}

func spamFlag() message.Field { return message.NewField("X-Spam-Flag", "YES") }

func containsAddress(list []address.Address, a address.Address) bool {
	return slices.ContainsFunc(list, func(other address.Address) bool {
		return other.Domain == a.Domain && other.Folded() == a.Folded()
	})
}

func describePath(path []address.Address) string {
	names := make([]string, len(path))
	for i, a := range path {
		names[i] = a.String()
	}
	return strings.Join(names, " -> ")
}

// checkRerouteLoops follows each address that a rerouting rule spells out.
func (c *compiler) checkRerouteLoops() {
	ends := map[address.Address]bool{}
	for _, r := range c.all {
		if r.rewrite == nil || !r.Reroute {
			continue
		}
		written, _ := r.With.List()
		pairs, _ := r.With.Pairs()
		for _, targets := range pairs {
			written = append(written, targets...)
		}
		for _, entry := range written {
			if start := address.Parse(entry.Text); start.Valid() && !strings.Contains(entry.Text, "{") {
				if err := c.followReroutes([]address.Address{start}, ends); err != nil {
					c.problems.Addf(entry.Pos, "%v", err)
				}
			}
		}
	}
}

// followReroutes goes on from the last address of path, as far as the rules
// depend on nothing else. ends has the addresses known to lead to no loop.
func (c *compiler) followReroutes(path []address.Address, ends map[address.Address]bool) error {
	from := path[len(path)-1]
	if ends[from] {
		return nil
	}
	for _, target := range c.certainReroute(from) {
		next := append(slices.Clip(path), target)
		switch {
		case target.Folded() == from.Folded():
		case containsAddress(path, target) || len(path) > maxReroutes:
			return fmt.Errorf("rerouting does not end: %s", describePath(next))
		default:
			if err := c.followReroutes(next, ends); err != nil {
				return err
			}
		}
	}
	ends[from] = true
	return nil
}

func (c *compiler) certainReroute(from address.Address) []address.Address {
	b, _ := c.destinations.match(from)
	for _, r := range b.rules {
		if r.recipients != nil && !r.recipients.Contains(from) {
			continue
		}
		certain := r.when == nil && r.senders == nil && !r.needs.any(needClient)
		if r.endsWalk() && certain || r.Action == config.ReplaceRecipient && (!certain || r.rewrite == nil) {
			return nil
		}
		if r.Action != config.ReplaceRecipient {
			continue
		}
		if targets, _ := r.rewrite.apply(from, c.gate.isLocal(from), c.config.RecipientDelimiter); len(targets) > 0 {
			if !r.Reroute {
				return nil
			}
			return targets
		}
	}
	return nil
}
