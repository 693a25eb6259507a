package history

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/postern/postern/internal/observe/mtalog"
	"github.com/postern/postern/internal/policy/door"
)

// Story tells what happened to one recipient's copy, from the connection to its delivery.
func (m *Message) Story(recipient string) []Step {
	c := find(m.courses, func(c *course) bool { return c.address == recipient })
	if c == nil {
		return nil
	}
	var steps []Step
	var before *attempt
	for _, t := range c.turns {
		steps = append(steps, Step{Time: t.Time, Text: t.arrival(before)})
		if t.verdict != nil && (!t.verdict.open() || len(t.logged) == 0) {
			steps = append(steps, t.judgement())
		}
		for _, l := range t.logged {
			steps = append(steps, Step{Time: l.Time, Text: l.sentence(c.address), Reply: l.Reply})
		}
		before = t.attempt
	}
	for i := range steps {
		steps[i].Reply, steps[i].Facts = m.veil(steps[i].Reply), m.veilFacts(steps[i].Facts)
		for j, note := range steps[i].Notes {
			steps[i].Notes[j] = m.veil(note)
		}
		// A log may give only whole seconds, which must not put a delivery before its verdict.
		if i > 0 && steps[i].Time.Before(steps[i-1].Time) {
			steps[i].Time = steps[i-1].Time
		}
	}
	return steps
}

func (t turn) arrival(before *attempt) string {
	switch {
	case t.hop:
		return fmt.Sprintf("The copy went on at %s, with the queue id %s.", t.Host, t.QueueID)
	case before != nil && before.Client == t.Client && before.Host == t.Host:
		return "The same client tried again."
	case t.Part == door.Local || t.Door == "" && !t.Client.IsValid():
		return fmt.Sprintf("A message from %s was put into the queue of %s.", t.senderInWords(), t.Host)
	}
	client := cmp.Or(ipText(t.Client), "An unknown client")
	if t.ClientName != "" {
		client = t.ClientName + " [" + client + "]"
	}
	text := client + " connected to " + t.Host
	if t.Relay != "" {
		text = fmt.Sprintf("%s reached %s through the external relay %q", client, t.Host, t.Relay)
	}
	if t.TLS {
		text += " over TLS"
	}
	if t.Login != "" {
		text += ", logged in as " + t.Login + ","
	}
	return text + " and offered mail from " + t.senderInWords() + "."
}

func (a *attempt) senderInWords() string { return cmp.Or(a.Sender, "the null sender, as a bounce is") }

// verdictWords finish a sentence that starts with who gave the verdict.
var verdictWords = map[door.Action]string{
	door.Accept:  "accepted it.",
	door.Reject:  "refused it. It is for the sender's server to tell the sender.",
	door.Defer:   "deferred it. The sender's server is expected to try again.",
	door.Hold:    "held it in the mail server's queue.",
	door.Discard: "discarded it. The sender was not told.",
	door.Junk:    "accepted it as junk.",
	door.Split:   "asked the client to send this recipient's copy separately.",
	door.Divert:  "refused it, but others got the message, so this copy went to the junk folder.",
	door.Notify:  "refused it, but others got the message, so the sender was sent a notice.",
}

func (t turn) judgement() Step {
	v := t.verdict
	step := Step{Time: t.Time, Reply: v.Reply, Facts: v.Facts}
	who := "The rule " + strconv.Quote(v.Rule)
	switch {
	case v.Rule == door.RuleDefault:
		who = "No rule objected, so Postern"
	case v.Rule == "":
		who = "Postern"
	case slices.Contains(door.BuiltInRules(), v.Rule):
		who = "Postern's own rule " + strconv.Quote(v.Rule)
	}
	step.Text = who + " " + verdictWords[v.Action]
	if v.open() {
		step.Text = "The recipient was accepted, but Postern saw no message for it."
	}

	note := func(prefix, text string) {
		if text != "" {
			step.Notes = append(step.Notes, prefix+text+".")
		}
	}
	if v.Fault {
		note("Something failed: ", v.Reason)
	} else if !v.open() {
		note("The reason: ", v.Reason)
	}
	note("The copy was sent to ", strings.Join(v.To, ", "))
	note("These rules applied too: ", strings.Join(v.Matched, ", "))
	for _, would := range v.Shadow {
		note("T", would.String()[1:])
	}
	return step
}

func (l *logged) sentence(recipient string) string {
	where := ""
	if l.Recipient != "" && !strings.EqualFold(l.Recipient, recipient) {
		where = " to " + l.Recipient
	}
	if l.Relay != "" && l.Relay != "none" {
		where += " through " + l.Relay
	}
	switch l.Status {
	case mtalog.Sent:
		return "The mail server delivered it" + where + "."
	case mtalog.Deferred:
		if l.Earlier > 0 {
			where += fmt.Sprintf(" in %d tries", l.Earlier+1)
		}
		return "The mail server could not deliver it" + where + ", and kept it for another try."
	case mtalog.Bounced:
		return "The mail server could not deliver it" + where + ", and bounced it."
	case mtalog.Expired:
		return "The mail server tried for too long, and gave up."
	case mtalog.Refused:
		if temporary(l.Reply) {
			return "The mail server itself deferred it. The sender's server is expected to try again."
		}
		return "The mail server itself refused it."
	case mtalog.Held:
		return "It was put on hold."
	case mtalog.Released:
		return "It was released."
	}
	return "It was deleted from the queue."
}
