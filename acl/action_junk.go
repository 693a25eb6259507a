package acl

import (
	"slices"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/message"
)

func compileJunk(*compiler, *rule) deed { return always(effect{junk: true}) }

func spamFlag() message.Field { return message.NewField("X-Spam-Flag", "YES") }

// junkAddress is where a's junk goes, if junk_to can take it.
func (f *facts) junkAddress(a address.Address) (address.Address, bool) {
	if f.policy.junkTo == nil || !f.role.editsRecipients() || a.Domain == "" || f.locate(a).external {
		return a, false
	}
	junk := f.policy.junkTo.Expand(a, f.policy.config.RecipientDelimiter)
	return junk, junk.Valid()
}

// hasJunkFolder reports whether junk_to can take the copy, wherever it goes.
func (f *facts) hasJunkFolder(c *fate) bool {
	return !slices.ContainsFunc(c.targets(), func(a address.Address) bool {
		_, ok := f.junkAddress(a)
		return !ok
	})
}

// junkFolderInDoubt is not nil while local_domains cannot say whether the copy has one.
func (f *facts) junkFolderInDoubt(c *fate) error {
	if f.policy.junkTo == nil {
		return nil
	}
	for _, target := range c.targets() {
		if err := f.locate(target).unknown; err != nil {
			return err
		}
	}
	return nil
}

// sendToJunk redirects what junk_to can take, and flags the message for the rest.
func (f *facts) sendToJunk(c *fate) {
	targets, rewritten := c.targets(), len(c.to) > 0
	c.to = nil
	for _, target := range targets {
		junk, hasFolder := f.junkAddress(target)
		switch {
		case containsAddress(c.junked, target):
			c.addTargets(target)
		case hasFolder:
			c.junked = append(c.junked, junk)
			c.addTargets(junk)
		default:
			c.addHeaders.add(spamFlag())
			if rewritten {
				c.addTargets(target)
			}
		}
	}
}
