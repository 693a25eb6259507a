package acl

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/lists/table"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/policy/door"
)

func (c *compiler) compileAddressTemplate(entry tomlfile.Entry) *address.Template {
	t, err := address.ParseTemplate(entry.Text)
	if err != nil {
		c.problems.Addf(entry.Pos, "%v", err)
	}
	return t
}

// rewrite is a rule's `with`: templates for every address, or a table.
type rewrite struct {
	templates []*address.Template
	table     *table.Map
}

func (c *compiler) compileRewrite(r *rule) {
	r.rewrite = &rewrite{}
	r.needs |= needEdits
	list, isList := r.With.List()
	if isList && len(list) == 0 {
		c.problems.Addf(r.With.Pos(), "with is empty; the action discard drops a recipient")
	}
	if isList && !slices.ContainsFunc(list, namesTable) {
		r.rewrite.templates = c.compileTargets(r, list)
		return
	}
	r.rewrite.table = c.lists.Map(r.With)
	for _, mapping := range r.rewrite.table.Literals() {
		c.checkOneSender(r, len(mapping.Targets), mapping.Pos)
	}
	c.guard(r.With.Pos(), func(v table.View) error {
		for target := range v.Targets(r.rewrite.table) {
			if _, err := address.ParseTemplate(target); err != nil {
				return err
			}
		}
		return nil
	})
}

func namesTable(entry tomlfile.Entry) bool {
	return strings.HasPrefix(entry.Text, "file:") || strings.HasPrefix(entry.Text, "redis:")
}

func (c *compiler) checkOneSender(r *rule, addresses int, at tomlfile.Pos) {
	if r.Action == config.ReplaceSender && addresses > 1 {
		c.problems.Addf(at, "a message has one sender, so replace_sender takes one address")
	}
}

func (c *compiler) compileTargets(r *rule, list tomlfile.List) []*address.Template {
	c.checkOneSender(r, len(list), r.With.Pos())
	var templates []*address.Template
	for _, entry := range list {
		if t := c.compileAddressTemplate(entry); t != nil {
			templates = append(templates, t)
		}
	}
	return templates
}

var errInvalidResult = errors.New("not a valid address")

// apply gives the addresses that replace old, and none if its table lacks old.
func (rw *rewrite) apply(old address.Address, local bool, delimiters string) ([]address.Address, error) {
	templates := rw.templates
	if rw.table != nil {
		if err := rw.table.Err(); err != nil {
			return nil, err
		}
		lookup := rw.table.LookupNamed // an alias for root is not one for everybody's root
		if local {
			lookup = rw.table.Lookup
		}
		texts, _ := lookup(old)
		for _, text := range texts {
			t, err := address.ParseTemplate(text)
			if err != nil {
				return nil, err
			}
			templates = append(templates, t)
		}
	}
	targets := make([]address.Address, len(templates))
	for i, t := range templates {
		if targets[i] = t.Expand(old, delimiters); !targets[i].Valid() {
			return nil, fmt.Errorf("rewriting %q gives %q: %w", old, targets[i], errInvalidResult)
		}
	}
	return targets, nil
}

// targets applies the rewrite to the address that r is about.
func (rw *rewrite) targets(w *walk, r *rule) []address.Address {
	old, local := w.address, !w.external
	if r.Action == config.ReplaceSender {
		old, local = w.envelope.Sender, w.trusted || w.policy.gate.isLocal(w.envelope.Sender)
	}
	// A bounce must stay a bounce, or two servers could send it back and forth.
	if old.IsNull() {
		return nil
	}
	if old.Domain == "" {
		old.Domain = w.policy.config.Hostname // as the MTA completes a bare postmaster
	}
	targets, err := rw.apply(old, local, w.policy.config.RecipientDelimiter)
	if r.Action == config.ReplaceSender && len(targets) > 1 {
		targets, err = nil, errors.New("the table gives more than one sender")
	}
	switch {
	case errors.Is(err, errInvalidResult): // the same at every try
		w.fail(&fault{cause: err.Error(), reply: door.Reply{Code: 550, Status: "5.1.3", Text: "An address cannot be rewritten"}, theirs: true})
	case err != nil:
		w.fail(&fault{cause: err.Error(), reply: door.Reply{Code: 451, Status: "4.3.5", Text: "An address cannot be rewritten, try again later"}})
	}
	return targets
}

// replace reports whether the rule had a new address.
func (w *walk) replace(r *rule) bool {
	targets := r.rewrite.targets(w, r)
	switch {
	case len(targets) == 0:
		return false
	case r.Action == config.ReplaceSender:
		w.newSender = &targets[0]
	default:
		w.rewrite, w.to = r, targets
	}
	return true
}

// checkSenderRewrites refuses a replace_sender that would apply for some
// recipients of a message and not for others.
func (c *compiler) checkSenderRewrites() {
	check := func(rules []*rule, shield *rule) *rule {
		for _, r := range rules {
			switch {
			case r.Action == config.ReplaceSender && r.needs.any(needRecipient):
				c.senderHangsOnRecipient(r, "it reads the recipient")
			case r.Action == config.ReplaceSender && shield != nil:
				c.senderHangsOnRecipient(r, fmt.Sprintf("the rule %q above keeps it from some recipients", shield.Name))
			case (r.Action == config.Accept || r.Action == config.Hold) && r.needs.any(needRecipient):
				shield = r
			}
		}
		return shield
	}
	shield := check(c.rules, nil)
	for _, source := range c.sources.list {
		check(source.rules, shield)
	}
}

func (c *compiler) senderHangsOnRecipient(r *rule, how string) {
	c.problems.Addf(r.At("action"), "replace_sender is for the whole message, so it cannot depend on the recipient, but %s", how)
}
