package acl

import (
	"maps"
	"slices"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/lists/table"
	"github.com/postern/postern/internal/policy/door"
)

// compiler holds what is needed only while a policy is being built.
type compiler struct {
	*compiled
	problems, warnings *tomlfile.Problems

	services door.Services
	actions  []action
	facts    factTable
	labels   map[*config.Rule]string
	tests    map[string]*test // by their text
	rulesets map[string][]*rule
	used     map[string]bool // rulesets that a block uses
	all      []*rule

	// What some actions compare from rule to rule.
	limits   map[string]tomlfile.Pos
	listAdds []listAdd
	rewrites map[*rule]*rewrite
}

func newCompiler(c *config.Config, lists *table.Library, services door.Services, problems, warnings *tomlfile.Problems) *compiler {
	return &compiler{
		compiled: &compiled{config: c, lists: lists},
		problems: problems,
		warnings: warnings,
		services: services,
		actions:  actions(),
		facts:    newFactTable(services.Checks),
		labels:   c.Labels(door.BuiltInRules()),
		tests:    map[string]*test{},
		rulesets: map[string][]*rule{},
		used:     map[string]bool{},
		limits:   map[string]tomlfile.Pos{},
		rewrites: map[*rule]*rewrite{},
	}
}

func (c *compiler) compile() *compiled {
	c.compileGeo()
	c.compileSettings()
	c.compileNamed()
	c.compileGate()
	c.compilePeers()
	c.compileAccounts()
	c.compileAuthentication()
	c.compileMixed()
	c.compileForwarding()

	c.rules = c.compileRules(c.config.Rules)
	for _, name := range slices.Sorted(maps.Keys(c.config.Rulesets)) {
		c.rulesets[name] = c.compileRules(c.config.Rulesets[name])
	}
	c.sources = c.compileSources()
	c.destinations = c.compileBlocks(c.config.Destinations)
	c.mayDiffer = c.verdictsMayDiffer()
	if c.needs.any(needAuthor) {
		c.needs |= needSignatures // which may have to prove it
	}

	for _, a := range c.actions {
		if a.review != nil {
			a.review(c)
		}
	}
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

// verdictsMayDiffer reports whether some rule tells recipients apart, and some
// rule still matters once they are accepted.
func (c *compiler) verdictsMayDiffer() bool {
	apart := len(c.destinations.list) > 0 || c.forwarding.keepsJunk() || c.forwarding.srs != nil && len(c.relays) > 0 ||
		slices.ContainsFunc(c.sources.list, func(source block) bool { return len(source.destinations.list) > 0 })
	late := len(c.relays) > 0
	for _, r := range c.all {
		apart = apart || r.needs.any(needRecipient|needStranger) || r.forEach
		late = late || r.needs.any(needMessage|needAuthor) || !r.action.refuses() && r.action.reach != oneRecipient && r.action.reach != shield
	}
	return apart && late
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
