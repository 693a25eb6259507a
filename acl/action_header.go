package acl

import (
	"strings"

	"github.com/postern/postern/internal/mail/message"
)

func compileAddHeader(c *compiler, r *rule) deed {
	name, text, found := strings.Cut(strings.TrimSpace(r.Header), ":")
	if !found || !message.ValidName(name) || strings.ContainsAny(text, "\r\n") {
		c.problems.Addf(r.At("header"), `header: write it on one line as "Name: value", not %q`, r.Header)
		return nil
	}
	value := c.compileTemplate(r, "header", strings.TrimSpace(text))
	if value != nil && c.facts.needs(value.Reads).any(needRecipient) {
		c.problems.Addf(r.At("header"), "header: every recipient sees it, so it cannot hold a fact about one of them")
	}
	return func(t *trial) effect { return effect{addHeader: message.NewField(name, value.Render(t))} }
}

func compileRemoveHeader(c *compiler, r *rule) deed {
	name := strings.TrimSuffix(strings.TrimSpace(r.Header), ":")
	if !message.ValidName(name) {
		c.problems.Addf(r.At("header"), "header: %q is not the name of a header", r.Header)
	}
	return always(effect{removeHeader: name})
}
