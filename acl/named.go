package acl

import (
	"cmp"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/postern/postern/internal/conf/suggest"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/policy/condition"
)

// named is an entry of [condition]. It is evaluated in the trial of the rule
// that reads it, so its faults and doubts are that rule's.
type named struct {
	name, source string
	at           tomlfile.Pos
	test         *test // nil after a mistake
	compiled     bool
}

func (n *named) holds(t *trial) bool {
	// Conditions that each read the last one twice would otherwise take exponential
	// time. Nothing is kept for longer, since a doubt changes the answers.
	if t.settled == nil {
		t.settled = map[*named]bool{}
		defer func() { t.settled = nil }()
	}
	holds, known := t.settled[n]
	if !known {
		holds = t.evaluate(n.test)
		t.settled[n] = holds
	}
	return holds
}

// score is a [score.NAME]: the sum of the weights of the conditions that hold.
type score []term

type term struct {
	*named
	weight float64
	read   func(*trial) bool // as holds, but it tells the trace
}

const (
	// A score is rounded to millionths, so that 0.7 + 0.1 reaches 0.8.
	scoreUnits = 1e6
	maxWeight  = 1e6
)

func (s score) sum(t *trial) float64 {
	var units int64
	for _, term := range s {
		if term.read(t) {
			units += int64(math.Round(term.weight * scoreUnits))
		}
	}
	return float64(units) / scoreUnits
}

func (s score) terms(t *trial) string {
	var counted []string
	for _, term := range s {
		if term.read(t) {
			counted = append(counted, term.name+" "+strconv.FormatFloat(term.weight, 'f', -1, 64))
		}
	}
	return cmp.Or(strings.Join(counted, ", "), "none of its conditions holds")
}

// namer compiles each named condition when it is first read, so that they may
// stand in any order.
type namer struct {
	*compiler
	conditions map[string]*named
	// path has the conditions and scores that are being compiled, each of which reads the next.
	path []string
}

func (c *compiler) compileNamed() {
	n := &namer{compiler: c, conditions: map[string]*named{}}
	var facts []string
	for _, name := range slices.Sorted(maps.Keys(c.config.Conditions)) {
		facts = append(facts, n.addCondition(name))
	}
	for _, name := range slices.Sorted(maps.Keys(c.config.Scores)) {
		facts = append(facts, n.addScore(name))
	}
	// A reply or a limit names such a fact by itself, and must learn what it needs.
	for _, name := range facts {
		f := c.facts.byName[name]
		for _, part := range f.Parts() {
			f.needs |= c.facts.needs(part.Reads)
			f.ofAuthor = f.ofAuthor || slices.ContainsFunc(part.Reads, func(read string) bool { return c.facts.byName[read].ofAuthor })
		}
		c.facts.byName[name] = f
	}
}

func (n *namer) addCondition(name string) (factName string) {
	entry := &named{name: name, source: n.config.Conditions[name], at: n.config.In("condition").At(name)}
	n.checkName(name, entry.at)
	n.conditions[name], factName = entry, "condition."+name
	n.facts.add(factName, fact{Fact: condition.Fact[*trial]{Flag: entry.holds, Parts: func() []*test { return n.testOf(entry) }}})
	return factName
}

func (n *namer) addScore(name string) (factName string) {
	weights, where := n.config.Scores[name], n.config.In("score").In(name)
	n.checkName(name, where.Pos())
	factName = "score." + name
	var s score
	for _, key := range slices.Sorted(maps.Keys(weights)) {
		switch entry := n.conditions[key]; {
		case entry == nil:
			hint := suggest.Hint(key, slices.Sorted(maps.Keys(n.conditions)))
			n.problems.Addf(where.At(key), "%s: [condition] has no %q%s", factName, key, hint)
		case math.Abs(weights[key]) > maxWeight:
			n.problems.Addf(where.At(key), "%s: a weight must be from -%[2]d to %[2]d", factName, int(maxWeight))
		default:
			s = append(s, term{entry, weights[key], n.facts.vocabulary["condition."+key].Flag})
		}
	}
	parts := func() (tests []*test) {
		defer n.enter(factName)()
		for _, term := range s {
			tests = append(tests, n.testOf(term.named)...)
		}
		return tests
	}
	n.facts.add(factName, fact{Fact: condition.Fact[*trial]{Number: s.sum, Parts: parts}, why: s.terms})
	return factName
}

func (n *namer) checkName(name string, at tomlfile.Pos) {
	if !settingName.MatchString(name) {
		n.problems.Addf(at, "a rule cannot read the name %q; use only letters, digits and _, and no digit first", name)
	}
}

func (n *namer) enter(factName string) (leave func()) {
	n.path = append(n.path, factName)
	return func() { n.path = n.path[:len(n.path)-1] }
}

// testOf gives the entry's one test, or none after a mistake.
func (n *namer) testOf(entry *named) []*test {
	factName := "condition." + entry.name
	switch start := slices.Index(n.path, factName); {
	case start >= 0:
		n.problems.Addf(entry.at, "%s depends on itself: %s -> %[1]s", factName, strings.Join(n.path[start:], " -> "))
	case entry.compiled:
	case strings.TrimSpace(entry.source) == "":
		n.problems.Addf(entry.at, "%s is empty", factName)
	default:
		defer n.enter(factName)()
		entry.test = n.compileTest(entry.source, factName, entry.at)
	}
	entry.compiled = true
	if entry.test == nil {
		return nil
	}
	return []*test{entry.test}
}
