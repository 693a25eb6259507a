package acl

import (
	"math"
	"slices"
	"strings"

	"github.com/postern/postern/internal/policy/door"
)

// keepsReadings reports whether anyone asks what the rules have read.
func (f *facts) keepsReadings() bool {
	return f.policy.services.Trace != nil || f.policy.services.Record != nil
}

// evidence is what the history keeps of a fate. It asks nothing that no rule has asked.
func (f *facts) evidence(c *fate) door.Evidence {
	e := door.Evidence{Trusted: f.trusted || f.role.local(), External: c.rcpt.external, Facts: c.grounds}
	if f.stage == door.AtRcpt {
		return e
	}
	e.Subject, e.MessageID = f.headerText("Subject"), f.headerText("Message-ID")
	if author := f.author(); author.Local != "" {
		e.From = author.String()
	}
	if f.auth.arc != nil {
		e.ARC = string(f.auth.arc.Result)
	}
	for key, result := range f.checks {
		asked := result.err == nil && !result.unscanned && !result.Oversize
		if asked && key.recipient.IsNull() && !math.IsNaN(result.Score) && !math.IsInf(result.Score, 0) {
			e.Scores = append(e.Scores, door.Score{Check: key.name, Hit: result.Hit, Score: result.Score})
		}
	}
	slices.SortFunc(e.Scores, func(a, b door.Score) int { return strings.Compare(a.Check, b.Check) })
	return e
}

// grounds are the facts that the rule's selectors and its condition have read.
func (t *trial) grounds() []door.Reading {
	if t.policy.services.Record == nil {
		return nil
	}
	var selected []door.Reading
	add := func(has bool, name, value string) {
		if has {
			selected = append(selected, door.Reading{Name: name, Value: value, Reason: "in the rule's list"})
		}
	}
	r := t.rule
	add(r.clients != nil, "client.ip", ipText(t.client.IP))
	add(r.helos != nil, "client.helo", t.client.Helo)
	add(r.logins != nil, "client.login", t.client.Login)
	add(r.senders != nil, "sender.address", t.envelope.Sender.String())
	add(r.recipients != nil, "recipient.address", t.address.String())
	return append(selected, t.readings...)
}
