package acl

import (
	"errors"
	"fmt"
	"slices"

	"github.com/postern/postern/internal/policy/door"
)

func compileReplaceSender(c *compiler, r *rule) deed {
	const onlyOne = "a message has one sender, so replace_sender takes one address"
	rw := c.compileRewrite(r)
	if len(rw.templates) > 1 {
		c.problems.Addf(r.With.Pos(), onlyOne)
	}
	if rw.table != nil {
		for _, mapping := range rw.table.Literals() {
			if len(mapping.Targets) > 1 {
				c.problems.Addf(mapping.Pos, onlyOne)
			}
		}
	}
	return func(t *trial) effect {
		old := place{address: t.envelope.Sender}
		if !t.trusted {
			old = t.locate(old.address)
		}
		targets := rw.targets(t, old)
		if len(targets) > 1 {
			t.fail(rewriteFault(errors.New("the table gives more than one sender")))
		}
		if len(targets) != 1 {
			return effect{idle: true}
		}
		return effect{sender: &targets[0]}
	}
}

// reviewSenderRewrites refuses a replace_sender that would apply for some
// recipients of a message and not for others.
func reviewSenderRewrites(c *compiler) {
	refuse := func(r *rule, how string) {
		c.problems.Addf(r.At("action"), "replace_sender is for the whole message, so it cannot depend on the recipient, but %s", how)
	}
	review := func(rules []*rule, shield *rule) *rule {
		for _, r := range rules {
			switch {
			case r.action.replaces == theSender && r.needs.any(needRecipient):
				refuse(r, "it reads the recipient")
			case r.action.replaces == theSender && shield != nil:
				refuse(r, fmt.Sprintf("the rule %q above keeps it from some recipients", shield.label))
			case (r.action.ends == door.Accept || r.action.ends == door.Hold) && r.needs.any(needRecipient):
				shield = r
			}
		}
		return shield
	}
	shield := review(c.rules, nil)
	destinations := c.destinations.list
	for _, source := range c.sources.list {
		review(source.rules, shield)
		destinations = slices.Concat(destinations, source.destinations.list)
	}
	for _, b := range destinations {
		for _, r := range b.rules {
			if r.action.replaces == theSender {
				refuse(r, "a destination block walks it")
			}
		}
	}
}
