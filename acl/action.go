package acl

import (
	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/policy/door"
)

// action is a row of the table of actions. The walk knows an action only by its
// row and by the effect that it returns.
type action struct {
	name config.Action
	// requires and takes are the keys that a rule with this action must have, and may have.
	requires, takes []string
	// needs is what its deed reads, such as needRecipient or needHeader. See need.go.
	needs need
	// ends is the verdict with which it ends the walk, or "" if the walk goes on.
	// A refusal has the usual reply, unless compile or the rule gives another.
	ends  door.Action
	reach reach
	state stateUse
	// annotates says that it leaves the mail's fate alone, so no doubt about it defers the mail.
	annotates bool
	// replaces is the address that it rewrites. Each is rewritten once.
	replaces party
	// compile checks a rule's keys at load, and returns what the rule does when it applies.
	compile func(*compiler, *rule) deed
	// review, if set, checks all the rules with this action together, once the file is compiled.
	review func(*compiler)
}

func actions() []action {
	reply, header, with := []string{"reply"}, []string{"header"}, []string{"with"}
	return []action{
		{name: "accept", ends: door.Accept, reach: shield, compile: compileNothing},
		{name: "reject", ends: door.Reject, reach: wholeMessage, takes: reply, compile: compileNothing},
		{name: "defer", ends: door.Defer, reach: wholeMessage, takes: reply, compile: compileNothing},
		{name: "hold", ends: door.Hold, reach: wholeMessage, compile: compileNothing},
		{name: "discard", ends: door.Discard, reach: wholeMessage, compile: compileNothing},
		{name: "junk", reach: junkCopy, compile: compileJunk},
		{name: "header", reach: wholeMessage, annotates: true, requires: header, compile: compileAddHeader},
		{name: "log", reach: oneRecipient, annotates: true, compile: compileNothing},
		{name: "limit", ends: door.Defer, reach: wholeMessage, state: counts,
			requires: []string{"limit"}, takes: reply, compile: compileLimit, review: reviewLocks},
		{name: "greylist", ends: door.Defer, reach: wholeMessage, state: counts, needs: needStranger,
			takes: []string{"reply", "greylist"}, compile: compileGreylist},
		{name: "list_add", reach: oneRecipient, state: writes, requires: []string{"list_add"}, compile: compileListAdd, review: reviewListAdds},
		{name: "replace_recipient", reach: oneRecipient, replaces: theRecipient, needs: needEdits,
			requires: with, takes: []string{"reroute"}, compile: compileReplaceRecipient, review: reviewReroutes},
		{name: "replace_sender", reach: wholeMessage, replaces: theSender, needs: needEdits,
			requires: with, compile: compileReplaceSender, review: reviewSenderRewrites},
		{name: "remove_header", reach: wholeMessage, annotates: true, needs: needEdits, requires: header, compile: compileRemoveHeader},
	}
}

// Actions names what a rule can do.
func Actions() []string {
	var names []string
	for _, a := range actions() {
		names = append(names, string(a.name))
	}
	return names
}

// deed works out a rule's effect on one recipient. It reports a failure to the trial.
type deed func(*trial) effect

// effect is what a rule asks for. The walk decides whether that happens: the
// rule may be in shadow, or the mail may come from an external relay.
type effect struct {
	idle   bool   // there was nothing to do, so the rule counts as not applying
	detail string // for the log and the trace

	// passes says that a count has let the recipient through, so the walk goes on.
	passes bool
	// reply, if it refuses, takes the place of the rule's own.
	reply door.Reply

	junk         bool
	addHeader    message.Field
	removeHeader string
	sender       *address.Address
	to           []address.Address
}

// always is the deed of a rule whose effect is the same for all mail.
func always(e effect) deed { return func(*trial) effect { return e } }

// reach is whom an action touches, and so whether recipients under it can share
// a transaction with others.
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

// stateUse says what an action changes outside the message. Such a change is
// made once for a recipient, however often the rule is walked.
type stateUse int

const (
	stateless stateUse = iota
	// counts in shadow too, and ends the walk only if the count says so.
	counts
	// writes, but only for a rule that is in force and is sure to be reached.
	writes
)

type party int

const (
	theRecipient party = iota + 1
	theSender
)

func (a *action) refuses() bool { return a.ends == door.Reject || a.ends == door.Defer }

// alwaysEnds is false for an action with keys of its own, which may find nothing to do.
func (a *action) alwaysEnds() bool { return a.ends != "" && a.state != counts && len(a.requires) == 0 }

func (a *action) endsWith(e effect) bool { return a.ends != "" && !e.idle && !e.passes }

// holdsFloods is true for a limit that can stop local mail, which cannot be refused.
func (a *action) holdsFloods() bool { return a.state == counts && a.ends == door.Hold }

func (a *action) onlyLogs() bool { return a.annotates && a.reach == oneRecipient }

// changesFate reports whether an effect does more to the mail than a retry can undo.
func (a *action) changesFate(e effect) bool {
	if a.state == counts {
		return e.reply.Refuses() || !e.passes && a.ends != door.Defer
	}
	return !a.annotates && a.ends != door.Accept
}
