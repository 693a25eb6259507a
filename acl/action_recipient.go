package acl

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/postern/postern/internal/mail/address"
)

func compileReplaceRecipient(c *compiler, r *rule) deed {
	rw := c.compileRewrite(r)
	c.rewrites[r] = rw
	return func(t *trial) effect {
		targets := rw.targets(t, t.place)
		return effect{to: targets, idle: len(targets) == 0}
	}
}

// reviewReroutes looks for loops, from each address that a rerouting rule spells out.
func reviewReroutes(c *compiler) {
	ends := map[address.Address]bool{}
	for _, r := range c.all {
		if c.rewrites[r] == nil || !r.Reroute {
			continue
		}
		written, _ := r.With.List()
		pairs, _ := r.With.Pairs()
		for _, targets := range pairs {
			written = append(written, targets...)
		}
		for _, entry := range written {
			start := address.Parse(entry.Text)
			if !start.Valid() || strings.Contains(entry.Text, "{") {
				continue
			}
			if err := c.followReroutes([]address.Address{start}, ends); err != nil {
				c.problems.Addf(entry.Pos, "%v", err)
			}
		}
	}
}

// followReroutes goes on from the last address of path, as far as the rules
// depend on nothing else. ends has the addresses known to lead to no loop.
func (c *compiler) followReroutes(path []address.Address, ends map[address.Address]bool) error {
	from := path[len(path)-1]
	if ends[from] {
		return nil
	}
	for _, target := range c.certainReroute(from) {
		next := append(slices.Clip(path), target)
		switch {
		case target.Folded() == from.Folded():
		case containsAddress(path, target) || len(path) > maxReroutes:
			return fmt.Errorf("rerouting does not end: %s", describePath(next))
		default:
			if err := c.followReroutes(next, ends); err != nil {
				return err
			}
		}
	}
	ends[from] = true
	return nil
}

// certainReroute gives the addresses that all mail to from is rerouted to.
func (c *compiler) certainReroute(from address.Address) []address.Address {
	ctx := context.Background()
	for _, r := range c.destinations.rulesFor(ctx, from) { // a list that has failed shows no loop
		if r.recipients != nil {
			listed, err := r.recipients.Has(ctx, from)
			if err != nil {
				return nil
			}
			if !listed {
				continue
			}
		}
		certain := r.when == nil && r.senders == nil && !r.needs.any(needClient)
		rw := c.rewrites[r]
		if r.action.alwaysEnds() && certain || r.action.replaces == theRecipient && (!certain || rw == nil) {
			return nil
		}
		if rw == nil {
			continue
		}
		targets, _ := rw.apply(ctx, c.gate.locate(ctx, from), c.config.RecipientDelimiter)
		if len(targets) > 0 && r.Reroute {
			return targets
		} else if len(targets) > 0 {
			return nil
		}
	}
	return nil
}
