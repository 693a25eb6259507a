package acl

import (
	"slices"
	"strings"

	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/mailauth/authres"
	"github.com/postern/postern/internal/policy/door"
)

// edits are what the recipients that get a copy ask of the message, together.
func (c *conclusion) edits() *edits {
	var all edits
	kept := c.kept()
	for _, f := range kept {
		all.merge(&f.edits)
	}
	// The MTA may forward a copy past the junk folder, so junk is marked
	// whenever that marks no one else's mail.
	if !slices.ContainsFunc(kept, func(f *fate) bool { return f.junkRule == "" }) {
		all.addHeaders.add(spamFlag())
	}
	return &all
}

// edit fills in what changes in an accepted message.
func (c *conclusion) edit() {
	e := c.edits()
	c.outcome.Sender = e.newSender
	c.outcome.Add = c.newHeaders(e)
	c.remaining = c.markRemovals(&c.outcome, e.removeHeaders.items)
}

func (f *facts) newHeaders(e *edits) message.Header {
	var header message.Header
	if f.policy.config.SPF.Header && !f.trusted {
		header = append(header, f.spf().Field())
	}
	header = append(header, f.checkHeaders.items...)
	if len(f.recipients) == 1 { // or it might tell one recipient of another
		header = append(header, f.recipients[0].checkHeaders.items...)
	}
	return append(header, e.addHeaders.items...)
}

func (f *facts) resultsHeader() message.Header {
	// There may be more forged results than the MTA can remove. Readers believe
	// the topmost, so that one says that nothing was verified.
	if f.content.HeaderTooLarge && !f.role.local() {
		return message.Header{authres.Field(f.policy.config.Hostname)}
	}
	if !f.policy.config.Message.AuthenticationResults || f.role.local() || f.content.Message == nil {
		return nil
	}
	dmarc := f.dmarc().Method() // first, since it runs SPF and DKIM side by side
	if f.content.HeaderCut {
		dmarc = authres.Method{Name: dmarc.Name, Result: "permerror", Comment: "headers too long"}
	}
	methods := slices.Concat([]authres.Method{f.spf().Method()}, f.dkim().Methods(), []authres.Method{dmarc, f.arc().Method()})
	return message.Header{authres.Field(f.policy.config.Hostname, methods...)}
}

// markRemovals marks the fields that rules remove, and those that claim to be
// our own results (RFC 8601 5). It returns the rest.
func (f *facts) markRemovals(outcome *door.Outcome, names []string) (kept message.Header) {
	addName := func(name string) {
		if !slices.ContainsFunc(outcome.RemoveNames, func(other string) bool { return strings.EqualFold(name, other) }) {
			outcome.RemoveNames = append(outcome.RemoveNames, name)
		}
	}
	for i, field := range f.header() {
		if slices.ContainsFunc(names, field.Is) || !f.role.local() && authres.Claims(field, f.policy.config.Hostname) {
			outcome.Remove = append(outcome.Remove, i)
			addName(field.Name)
		} else {
			kept = append(kept, field)
		}
	}
	if f.content.HeaderCut || f.content.HeaderTooLarge && !f.role.local() {
		for _, name := range append([]string{authres.FieldName}, names...) {
			addName(name)
		}
	}
	return kept
}
