package acl

import (
	"maps"
	"slices"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/suggest"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/lists/table"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/policy/door"
)

// compiler holds what is needed only while a policy is being built.
type compiler struct {
	*compiled
	problems, warnings *tomlfile.Problems

	services door.Services
	facts    factTable
	rulesets map[string][]*rule
	used     map[string]bool // rulesets that a block uses
	all      []*rule
	limits   map[string]tomlfile.Pos
	// conditions spares a file of many like blocks from compiling each anew.
	conditions map[string]*walkCondition
}

func newCompiler(c *config.Config, lists *table.Library, services door.Services, problems, warnings *tomlfile.Problems) *compiler {
	return &compiler{
		compiled:   &compiled{config: c, lists: lists},
		problems:   problems,
		warnings:   warnings,
		facts:      newFactTable(services.Checks),
		services:   services,
		rulesets:   map[string][]*rule{},
		used:       map[string]bool{},
		limits:     map[string]tomlfile.Pos{},
		conditions: map[string]*walkCondition{},
	}
}

func (c *compiler) compile() *compiled {
	c.compileGate()
	c.compilePeers()
	c.compileAuthentication()
	c.compileMixed()

	c.rules = c.compileRules(c.config.Rules)
	for _, name := range slices.Sorted(maps.Keys(c.config.Rulesets)) {
		c.rulesets[name] = c.compileRules(c.config.Rulesets[name])
	}
	c.sources = c.compileSources()
	c.destinations = c.compileDestinations(c.config.Destinations)

	c.mayDiffer = (c.needs.any(needRecipient) || len(c.config.Destinations) > 0 ||
		slices.ContainsFunc(c.config.Sources, func(s config.Source) bool { return len(s.Destinations) > 0 }) || slices.ContainsFunc(c.all, (*rule).countsRecipients) ||
		slices.ContainsFunc(c.all, func(r *rule) bool { return r.Action == config.Greylist || r.Action == config.Junk })) &&
		(len(c.relays) > 0 || slices.ContainsFunc(c.all, (*rule).reachesPastRcpt))
	c.checkSenderRewrites()
	c.checkRerouteLoops()
	c.checkListAdds()
	c.warn()
	return c.compiled
}

func (c *compiler) compileRules(rules []config.Rule) []*rule {
	compiled := make([]*rule, len(rules))
	for i := range rules {
		compiled[i] = c.compileRule(&rules[i])
		c.needs |= compiled[i].needs
	}
	c.all = append(c.all, compiled...)
	return compiled
}

// block is a source or destination block, with the rulesets it uses in front
// of its own rules.
type block struct {
	rules        []*rule
	destinations blocks // of a source block
}

// blocks are the blocks of one kind. One index serves them all, so finding the
// most specific costs the same however many there are.
type blocks struct {
	index *table.Index // nil when there are none
	list  []block
}

// match returns an empty block when none matches.
func (b blocks) match(a address.Address) (block, error) {
	if b.index == nil {
		return block{}, nil
	}
	if err := b.index.Err(); err != nil {
		return block{}, err
	}
	if found, ok := b.index.Lookup(a); ok {
		return b.list[found.Block], nil
	}
	return block{}, nil
}

func (c *compiler) compileSources() blocks {
	plain := make([]config.Block, len(c.config.Sources))
	for i, source := range c.config.Sources {
		plain[i] = source.Block
	}
	sources := c.compileBlocks(plain)
	for i, source := range c.config.Sources {
		sources.list[i].destinations = c.compileDestinations(source.Destinations)
	}
	return sources
}

func (c *compiler) compileDestinations(list []config.Block) blocks {
	destinations := c.compileBlocks(list)
	for _, b := range destinations.list {
		for _, r := range b.rules {
			if r.Action == config.ReplaceSender {
				c.senderHangsOnRecipient(r, "a destination block walks it")
			}
		}
	}
	return destinations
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
		matches[i] = b.Match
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

// guard refuses the lists as they are, and every later change to them, if
// check fails.
func (c *compiler) guard(at tomlfile.Pos, check func(table.View) error) {
	if err := c.lists.Guard(check); err != nil {
		c.problems.Addf(at, "%v", err)
	}
}

func (c *compiler) compileMixed() {
	settings := c.config.Message
	if settings.Has("junk_to") {
		c.junkTo = c.compileAddressTemplate(tomlfile.Entry{Text: settings.JunkTo, Pos: settings.At("junk_to")})
	} else if settings.Mixed == config.Divert {
		c.problems.Addf(settings.At("mixed"), `mixed = "divert" needs message.junk_to, where a refused recipient's copy goes`)
	}
}
