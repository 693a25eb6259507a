package acl

import (
	"strings"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/policy/door"
)

// Limits on where one recipient's copy may be sent.
const (
	maxReroutes = 10
	maxTargets  = 1000
)

// resolve settles where the copy goes, once the rules have been walked. path
// has the addresses that were rerouted to get here.
func (w *walk) resolve(sources []*block, path []address.Address) {
	if w.rewrite != nil && w.rewrite.Reroute && (w.getsCopy() || w.mayBeJunked()) {
		w.reroute(sources, append(path, w.address))
	}
	if w.junkRule == "" {
		return
	}
	if w.action == "" || w.action == door.Accept {
		w.ruling = ruling{action: door.Junk, rule: w.junkRule, grounds: w.junkGrounds}
	}
	if w.stage != door.AfterMessage || !w.getsCopy() {
		return
	}
	if err := w.junkFolderInDoubt(&w.fate); err != nil {
		w.end(faultRuling(w.junkRule, ourFault(err)))
		return
	}
	w.sendToJunk(&w.fate)
	w.keepJunkHome()
}

// reroute walks the destination blocks for each new address. The recipient has
// one reply, so the gravest of their verdicts is its own.
func (w *walk) reroute(sources []*block, path []address.Address) {
	targets, dropped := w.to, ruling{}
	w.to = nil
	for _, target := range targets {
		if target.Folded() == w.address.Folded() { // an alias that keeps a copy
			w.addTargets(target)
			continue
		}
		if len(path) > maxReroutes || len(w.to) > maxTargets || containsAddress(path, target) {
			w.end(faultRuling(w.rewrite.label, &fault{
				cause: "rerouting does not end: " + describePath(append(path, target)),
				reply: door.Reply{Code: 451, Status: "4.4.6", Text: "Routing loop in the recipient's aliases"},
			}))
			return
		}
		next := w.follow(target, sources, path)
		switch {
		case next.action == door.Defer, next.action == door.Reject && !w.reply.Refuses():
			w.end(next.ruling)
			if !w.mayBeJunked() {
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
func (w *walk) follow(target address.Address, sources []*block, path []address.Address) *walk {
	next := newWalk(w.facts, w.trial.tally, w.rcpt, w.locate(target))
	next.waiting, next.shadowWaiting, next.unsure = w.waiting, w.shadowWaiting, w.unsure
	next.forecastOnly, next.trial.tracing = w.forecastOnly, w.trial.tracing
	next.walkDestinations(sources)
	next.resolve(sources, path)

	w.merge(&next.edits)
	w.junked = append(w.junked, next.junked...)
	w.matched = append(w.matched, next.matched...)
	w.shadow = append(w.shadow, next.shadow...)
	w.notes.addAll(next.notes.items)
	w.forecast.follow(&next.forecast, next.class())
	return next
}

func describePath(path []address.Address) string {
	names := make([]string, len(path))
	for i, a := range path {
		names[i] = a.String()
	}
	return strings.Join(names, " -> ")
}
