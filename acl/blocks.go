package acl

import (
	"context"
	"maps"
	"slices"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/suggest"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/lists/table"
	"github.com/postern/postern/internal/mail/address"
)

// block is a source or destination block, with the rulesets it uses in front
// of its own rules.
type block struct {
	rules        []*rule
	destinations blocks // of a source block
	inherits     bool
}

// blocks are the blocks of one kind. One index serves them all, so finding the
// most specific costs the same however many there are.
type blocks struct {
	index *table.Index // nil when there are none
	list  []block
}

// match returns the most specific block for a, and then those that it inherits from.
func (b blocks) match(ctx context.Context, a address.Address) ([]*block, error) {
	if b.index == nil {
		return nil, nil
	}
	var chain []*block
	var taken []int
	match, found, err := b.index.Find(ctx, a, table.AllEntries)
	for found {
		chain = append(chain, &b.list[match.Block])
		if !b.list[match.Block].inherits {
			break
		}
		taken = append(taken, match.Block)
		match, found, err = b.index.Next(ctx, a, table.AllEntries, taken)
	}
	return chain, err
}

// rulesFor lists the rules of the blocks that can be found for a.
func (b blocks) rulesFor(ctx context.Context, a address.Address) []*rule {
	var rules []*rule
	chain, _ := b.match(ctx, a)
	for _, one := range chain {
		rules = append(rules, one.rules...)
	}
	return rules
}

func (c *compiler) compileSources() blocks {
	plain := make([]config.Block, len(c.config.Sources))
	for i, source := range c.config.Sources {
		plain[i] = source.Block
	}
	sources := c.compileBlocks(plain)
	for i, source := range c.config.Sources {
		sources.list[i].destinations = c.compileBlocks(source.Destinations)
	}
	return sources
}

func (c *compiler) compileBlocks(list []config.Block) blocks {
	if len(list) == 0 {
		return blocks{}
	}
	compiled := make([]block, len(list))
	matches := make([]tomlfile.List, len(list))
	for i, b := range list {
		if len(b.Match) == 0 {
			c.problems.Addf(b.At("match"), `this block needs a match; "*" matches all`)
		}
		matches[i], compiled[i].inherits = b.Match, b.Inherit
		for _, name := range b.Use {
			compiled[i].rules = append(compiled[i].rules, c.ruleset(name)...)
		}
		compiled[i].rules = append(compiled[i].rules, c.compileRules(b.Rules)...)
	}
	return blocks{index: c.lists.Index(matches), list: compiled}
}

func (c *compiler) ruleset(name tomlfile.Entry) []*rule {
	rules, ok := c.rulesets[name.Text]
	if !ok {
		c.problems.Addf(name.Pos, "unknown ruleset %q%s", name.Text, suggest.Hint(name.Text, slices.Sorted(maps.Keys(c.rulesets))))
	}
	c.used[name.Text] = true
	return rules
}
