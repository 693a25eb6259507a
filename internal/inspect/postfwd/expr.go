package postfwd

import (
	"slices"
	"strings"
)

// expr is a condition. It is a test, or parts that are joined by && or ||.
type expr struct {
	text, opposite string // of a test
	// selector, if set, says the same as the test.
	selector *selector

	joint string
	parts []expr

	traits trait
	// needs are the facts that are not empty if it holds, and failNeeds those if it fails.
	needs, failNeeds optional
}

type selector struct {
	key     string
	entries []string
}

// trait is something that a condition reads, at any depth.
type trait uint8

const (
	readsSize trait = 1 << iota
	readsRecipient
	readsDNS
	// readsGap is for a stand-in that the operator must fill in.
	readsGap
)

// optional is a set of the facts that can be empty.
type optional uint8

const (
	hasName optional = 1 << iota
	hasHelo
	hasLogin
	hasSender
	hasSenderLocal
	hasSenderDomain
)

func constant(holds bool) expr {
	if holds {
		return expr{text: "true", opposite: "false"}
	}
	return expr{text: "false", opposite: "true"}
}

func (e expr) always() bool { return e.text == "true" }
func (e expr) never() bool  { return e.text == "false" }

// truth is a fact or a call that is true or false.
func truth(text string) expr { return expr{text: text, opposite: "!" + text} }

func relation(left, op, right string) expr {
	opposite, symbolic := map[string]string{"==": "!=", "!=": "==", "<": ">=", ">=": "<", ">": "<=", "<=": ">"}[op]
	if !symbolic {
		opposite = "not " + op
	}
	return expr{text: left + " " + op + " " + right, opposite: left + " " + opposite + " " + right}
}

func (e expr) with(t trait) expr {
	e.traits |= t
	return e
}

func not(e expr) expr {
	if e.joint == "" {
		return expr{text: e.opposite, opposite: e.text, traits: e.traits, needs: e.failNeeds, failNeeds: e.needs}
	}
	parts := make([]expr, len(e.parts))
	for i, part := range e.parts {
		parts[i] = not(part)
	}
	if e.joint == "&&" {
		return or(parts...)
	}
	return and(parts...)
}

func notIf(negated bool, e expr) expr {
	if negated {
		return not(e)
	}
	return e
}

func and(parts ...expr) expr { return join("&&", parts) }
func or(parts ...expr) expr  { return join("||", parts) }

// join drops constants and repeats, and sees through a test beside its opposite.
func join(joint string, parts []expr) expr {
	neutral := constant(joint == "&&")
	e, seen := expr{joint: joint}, map[string]bool{neutral.text: true}
	for _, outer := range parts {
		for _, part := range outer.split(joint) {
			text := part.String()
			if seen[part.opposite] {
				return not(neutral)
			}
			if !seen[text] {
				seen[text], e.parts = true, append(e.parts, part)
			}
		}
	}
	switch len(e.parts) {
	case 0:
		return neutral
	case 1:
		return e.parts[0]
	}
	e.needs, e.failNeeds = e.parts[0].needs, e.parts[0].failNeeds
	for _, part := range e.parts {
		e.traits |= part.traits
		if joint == "&&" {
			e.needs, e.failNeeds = e.needs|part.needs, e.failNeeds&part.failNeeds
		} else {
			e.needs, e.failNeeds = e.needs&part.needs, e.failNeeds|part.failNeeds
		}
	}
	return e
}

// behind joins a rule's own tests to the condition that it is reached. That may
// be a long chain, so it comes after the quick tests, but before any lookup.
func behind(reached, match expr) expr {
	var quick, slow []expr
	for _, part := range match.split("&&") {
		if part.traits&readsDNS == 0 {
			quick = append(quick, part)
		} else {
			slow = append(slow, part)
		}
	}
	return and(and(quick...), reached, and(slow...))
}

func (e expr) split(joint string) []expr {
	if e.joint == joint {
		return e.parts
	}
	return []expr{e}
}

// implies reports whether e has every part that other requires.
func (e expr) implies(other expr) bool {
	has := map[string]bool{"true": true}
	for _, part := range e.split("&&") {
		has[part.String()] = true
	}
	return !slices.ContainsFunc(other.split("&&"), func(part expr) bool { return !has[part.String()] })
}

func (e expr) String() string { return e.format(" ", expr.String) }

// layout gives each part of a long condition a line, which begins with indent.
func (e expr) layout(indent string) string {
	const width = 100
	if text := e.String(); len(text) <= width {
		return text
	}
	return e.format("\n"+indent, func(part expr) string { return part.layout(indent + "  ") })
}

func (e expr) format(space string, show func(expr) string) string {
	if e.joint == "" {
		return e.text
	}
	texts := make([]string, len(e.parts))
	for i, part := range e.parts {
		texts[i] = show(part)
		if part.joint != "" {
			texts[i] = "(" + texts[i] + ")"
		}
	}
	return strings.Join(texts, " "+e.joint+space)
}
