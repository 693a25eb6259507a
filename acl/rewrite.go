package acl

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/lists/table"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/policy/door"
)

// rewrite is a rule's `with`: templates for every address, or a table.
type rewrite struct {
	templates []*address.Template
	table     *table.Map
}

func (c *compiler) compileRewrite(r *rule) *rewrite {
	list, isList := r.With.List()
	if isList && len(list) == 0 {
		c.problems.Addf(r.With.Pos(), "with is empty; the action discard drops a recipient")
	}
	rw := &rewrite{}
	if isList && !slices.ContainsFunc(list, c.lists.NamesSource) {
		for _, entry := range list {
			if t := c.compileAddressTemplate(entry); t != nil {
				rw.templates = append(rw.templates, t)
			}
		}
		return rw
	}
	rw.table = c.lists.Map(r.With)
	c.guard(r.With.Pos(), func(v table.View) error {
		for target := range v.Targets(rw.table) {
			if _, err := address.ParseTemplate(target); err != nil {
				return err
			}
		}
		return nil
	})
	return rw
}

func (c *compiler) compileAddressTemplate(entry tomlfile.Entry) *address.Template {
	t, err := address.ParseTemplate(entry.Text)
	if err != nil {
		c.problems.Addf(entry.Pos, "%v", err)
	}
	return t
}

// targets gives the addresses that replace old, and none if the table lacks it.
func (rw *rewrite) targets(t *trial, old place) []address.Address {
	// A bounce must stay a bounce, or two servers could send it back and forth.
	if old.address.IsNull() {
		return nil
	}
	if old.address.Domain == "" {
		old.address.Domain = t.policy.config.Hostname // as the MTA completes a bare postmaster
	}
	targets, err := rw.apply(t.ctx, old, t.policy.config.RecipientDelimiter)
	if err != nil {
		t.fail(rewriteFault(err))
	}
	return targets
}

func rewriteFault(err error) *fault {
	if errors.Is(err, table.ErrUnfit) { // it would be the same at every try
		return &fault{cause: err.Error(), reply: door.Reply{Code: 550, Status: "5.1.3", Text: "An address cannot be rewritten"}, theirs: true}
	}
	return &fault{cause: err.Error(), reply: door.Reply{Code: 451, Status: "4.3.5", Text: "An address cannot be rewritten, try again later"}}
}

func (rw *rewrite) apply(ctx context.Context, old place, delimiters string) ([]address.Address, error) {
	templates := rw.templates
	if rw.table != nil {
		scope := table.AllEntries
		if old.external {
			scope = table.NamedDomains // an alias for root is not one for everybody's root
		}
		texts, _, err := rw.table.Find(ctx, old.address, scope)
		if err := cmp.Or(old.unknown, err); err != nil {
			return nil, err
		}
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
		targets[i] = t.Expand(old.address, delimiters)
		if !targets[i].Valid() {
			return nil, fmt.Errorf("rewriting %q gives %q: %w", old.address, targets[i], table.ErrUnfit)
		}
	}
	return targets, nil
}
