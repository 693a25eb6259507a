package postfwd

import (
	"regexp"
	"strconv"
	"strings"
)

// section is a part of the policy whose entries have names.
type section string

const (
	checks     section = "check"
	conditions section = "condition"
	scores     section = "score"
)

// definition is a check, a named condition or a score.
type definition struct {
	section section
	name    string
	body    string // a condition's value, or the lines of a table
	reads   string // text that names the definitions that it needs
	comment string
	gap     bool
}

func (d *definition) fact() string { return string(d.section) + "." + d.name }

// names gives each definition a name of its own, and equal ones the same.
type names struct {
	all    []*definition
	byFact map[string]*definition
	byBody map[string]*definition
}

func newNames() *names {
	return &names{byFact: map[string]*definition{}, byBody: map[string]*definition{}}
}

var notInName = regexp.MustCompile(`\W+`)

// define takes d's name as a wish.
func (n *names) define(d definition) *definition {
	wish := strings.Trim(notInName.ReplaceAllString(d.name, "_"), "_")
	if wish == "" || wish[0] <= '9' {
		wish = "rule_" + wish
	}
	// Two rules that test the same keep their own names, so that each can be changed alone.
	key := strings.Join([]string{string(d.section), wish, d.body, d.comment}, "\x00")
	if known := n.byBody[key]; known != nil {
		return known
	}
	d.name = wish
	for i := 2; n.byFact[d.fact()] != nil; i++ {
		d.name = wish + "_" + strconv.Itoa(i)
	}
	n.all, n.byFact[d.fact()], n.byBody[key] = append(n.all, &d), &d, &d
	return &d
}

// name gives a condition a name, unless it is a constant or no more than a name already.
func (n *names) name(wish string, e expr) expr {
	if e.always() || e.never() || n.byFact[e.text] != nil || n.byFact[e.opposite] != nil {
		return e
	}
	d := n.condition(wish, e)
	named := truth(d.fact())
	named.traits, named.needs, named.failNeeds = e.traits, e.needs, e.failNeeds
	return named
}

func (n *names) condition(wish string, e expr) *definition {
	if known := n.byFact[e.text]; known != nil {
		return known
	}
	return n.define(definition{section: conditions, name: wish, body: conditionText(e), reads: e.String()})
}

// gap stands in for what cannot be carried over.
func (n *names) gap(wish, comment string) expr {
	d := n.define(definition{section: conditions, name: wish, body: "'false'", comment: "FILL IN: " + comment, gap: true})
	return truth(d.fact()).with(readsGap)
}

var reference = regexp.MustCompile(`\b(?:check|condition|score)\.\w+`)

// readBy returns the definitions that a text needs, at any depth.
func (n *names) readBy(text string) []*definition {
	needed := map[*definition]bool{}
	for texts := []string{text}; len(texts) > 0; texts = texts[1:] {
		for _, fact := range reference.FindAllString(texts[0], -1) {
			if d := n.byFact[fact]; d != nil && !needed[d] {
				needed[d], texts = true, append(texts, d.reads)
			}
		}
	}
	var inOrder []*definition
	for _, d := range n.all {
		if needed[d] {
			inOrder = append(inOrder, d)
		}
	}
	return inOrder
}
