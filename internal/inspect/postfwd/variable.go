package postfwd

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strings"
)

// variable is what set() or score() has made of a name so far.
type variable struct {
	terms []term
	// summed says that it is the sum of the terms that hold. Otherwise at most one holds, and it is that one's text.
	summed bool
	// unknown says why its value cannot be worked out.
	unknown error
}

type term struct {
	when   expr
	wish   string // a name for when
	text   string
	weight float64
}

const (
	mostTerms  = 500
	mostWeight = 1e5
)

// assign gives the variable another value for the mail that meets a condition.
func (v variable) assign(when expr, to variable) variable {
	kept := variable{summed: v.summed, unknown: v.unknown}.add(not(when), v)
	if when.always() {
		kept = variable{}
	}
	return kept.add(when, to)
}

// add takes on the terms of another, for the mail that meets a condition.
func (v variable) add(when expr, other variable) variable {
	sum := variable{slices.Clone(v.terms), v.summed || other.summed, cmp.Or(v.unknown, other.unknown)}
	for _, t := range other.terms {
		if t.when = and(when, t.when); !t.when.never() {
			sum.terms = append(sum.terms, t)
		}
	}
	if len(sum.terms) > mostTerms {
		return variable{unknown: errors.New("too many rules change it")}
	}
	return sum
}

func (v variable) times(factor float64) variable {
	v.terms = slices.Clone(v.terms)
	for i := range v.terms {
		v.terms[i].weight *= factor
	}
	return v
}

// bounds are the least and the most that the sum could be.
func (v variable) bounds() (least, most float64) {
	for _, t := range v.terms {
		least, most = least+min(t.weight, 0), most+max(t.weight, 0)
	}
	return rounded(least), rounded(most)
}

// assignment is one of those in set(NAME=VALUE, NAME+=VALUE).
type assignment struct{ name, op, text string }

var assignmentForm = regexp.MustCompile(`^\s*([^=]+?)\s*([-.*/+=]=|=[-.*/+=]|=)\s*(.*?)\s*$`)

func parseAssignments(argument string) []assignment {
	var all []assignment
	for text := range strings.SplitSeq(argument, ",") {
		if found := assignmentForm.FindStringSubmatch(text); found != nil {
			all = append(all, assignment{found[1], strings.Trim(found[2], "="), found[3]})
		}
	}
	return all
}

// postfixAttribute matches what a request has before any rule sets it.
var postfixAttribute = regexp.MustCompile(`^((client|reverse|helo|sender|recipient|sasl|ccert|encryption|protocol|server|request|policy|queue|etrn)(_(address|name|client_name|port|localpart|domain|count|method|username|sender|subject|issuer|fingerprint|pubkey_fingerprint|protocol|cipher|keysize|state|score|hits|context|id))?|size|stress|instance|version|date|time|days|months|r(hs)?bl(count|_\w+)?)$`)

func (p *pass) set(argument string, match expr) {
	when := p.taken(match)
	for _, a := range parseAssignments(argument) {
		v, operand := p.variables[a.name], p.operand(a)
		switch {
		case postfixAttribute.MatchString(a.name):
			p.rule.differs("No rule of Postern can change %s, so the rules below that read it are left out.", a.name)
			v = variable{unknown: fmt.Errorf("the rule %s changes it", p.rule.id)}
		case a.op == "":
			v = v.assign(when, operand)
		case a.op == "+" || a.op == "-":
			operand.summed = true
			v = v.add(when, operand.times(map[string]float64{"+": 1, "-": -1}[a.op]))
		default:
			v = variable{unknown: fmt.Errorf("the rule %s changes it with %s=, and only =, += and -= are carried over", p.rule.id, a.op)}
		}
		p.variables[a.name] = v
	}
	p.remark("The rules below read what this sets for %s.", describeMail(when))
}

func (p *pass) operand(a assignment) variable {
	found := variableForm.FindStringSubmatch(a.text)
	if found == nil {
		weight, err := parseNumber(a.text)
		if err != nil {
			weight = math.NaN()
		}
		return variable{terms: []term{{constant(true), p.rule.id, a.text, weight}}}
	}
	if name := found[1] + found[2]; found[0] == a.text && (name == "rblcount" || name == "rhsblcount") {
		return variable{terms: p.hitCount(name), summed: true}
	}
	return variable{unknown: fmt.Errorf("the rule %s sets it from %s, and only constants, $$rblcount and $$rhsblcount are carried over", p.rule.id, found[0])}
}

func (p *pass) matchVariable(name string, v variable, values []value) (expr, error) {
	if v.summed {
		return anyOf(values, func(wanted value) (expr, error) { return p.compareSummed(name, v, wanted) })
	}
	unset, err := compareKnown(values, "")
	if err != nil {
		return expr{}, err
	}
	var exceptions []expr
	for _, t := range v.terms {
		result, err := compareKnown(values, t.text)
		if err != nil {
			return expr{}, err
		}
		if result.always() != unset.always() {
			exceptions = append(exceptions, t.when)
		}
	}
	return notIf(unset.always(), or(exceptions...)), nil
}

// compareSummed minds that postfwd compares a variable as text, unless the operator is for numbers only.
func (p *pass) compareSummed(name string, v variable, wanted value) (expr, error) {
	if name == scoreName || wanted.op != equals && wanted.op != differs && !wanted.op.takesPattern() {
		return p.compareSum(name, v, wanted)
	}
	n, err := parseNumber(wanted.text)
	if err != nil || wanted.op.takesPattern() || numberText(n) != wanted.text {
		return expr{}, errors.New("it is a sum, and postfwd compares it as text here; write >= or == and a plain number")
	}
	e, err := p.compareSum(name, v, wanted)
	notZero, _ := p.compareSum(name, v, value{differs, "0"})
	if wanted.op == equals {
		notZero = constant(n != 0)
	}
	return and(notZero, e), err
}

func (p *pass) compareSum(name string, v variable, wanted value) (expr, error) {
	n, err := parseNumber(wanted.text)
	if err != nil {
		return expr{}, err
	}
	fact, traits, err := p.sum(name, v)
	if err != nil {
		return expr{}, err
	}
	least, most := v.bounds()
	between := least < n && n < most
	if result := inOrder(least, wanted.op, n); result == inOrder(most, wanted.op, n) && !between {
		return constant(result), nil
	}
	return relation(fact, wanted.op.numeric(), numberText(n)).with(traits), nil
}

// sum defines a score with the variable's value.
func (p *pass) sum(name string, v variable) (fact string, traits trait, err error) {
	var keys []string
	weights := map[string]float64{}
	for _, t := range v.terms {
		if !(math.Abs(t.weight) <= mostWeight) {
			return "", 0, errors.New("it is a sum, and a part of it is no number, or too large")
		}
		key := p.names.condition(t.wish, t.when).name
		keys, traits = withOnce(keys, key), traits|t.when.traits
		weights[key] += t.weight
	}
	var rows [][2]string
	var reads string
	for _, key := range keys {
		rows = append(rows, [2]string{key, numberText(rounded(weights[key]))})
		reads += " condition." + key
	}
	return p.names.define(definition{section: scores, name: name, body: aligned(rows), reads: reads}).fact(), traits, v.unknown
}

// rounded is a number as a score of Postern's keeps it.
func rounded(n float64) float64 { return math.Round(n*1e6) / 1e6 }
