package postfwd

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
)

// operator is how an item is compared. "<=", ">=" and "~=" are read as "=<", "=>" and "=~".
type operator string

const (
	usual      operator = "=" // a pattern, a network, or "at least", by the item
	equals     operator = "=="
	differs    operator = "!="
	matches    operator = "=~"
	mismatches operator = "!~"
)

func (op operator) takesPattern() bool { return op == usual || op == matches || op == mismatches }

// numeric gives the operator of a condition. "!<" is the opposite of "=<", not of "<".
func (op operator) numeric() string {
	switch op {
	case equals, differs, "<", ">":
		return string(op)
	case "=<":
		return "<="
	case "!<":
		return ">"
	case "!>":
		return "<"
	default:
		return ">="
	}
}

var negation = regexp.MustCompile(`^!!\s*\(?\s*(.+?)\s*\)?$`)

// bare takes off the "!!( )" that negates a value.
func (v value) bare() (bare value, negated bool) {
	if found := negation.FindStringSubmatch(v.text); found != nil && found[1] != "0" {
		v.text, negated = found[1], true
	}
	return v, negated
}

// anyOf is the condition that one of the values matches.
func anyOf(values []value, compare func(value) (expr, error)) (expr, error) {
	var tests []expr
	for _, v := range values {
		bare, negated := v.bare()
		if bare.text == "" {
			return expr{}, errors.New("its value is empty")
		}
		if negated && listForm.MatchString(bare.text) {
			return expr{}, errors.New("postfwd does not read a file whose name is negated")
		}
		test, err := compare(bare)
		if err != nil {
			return expr{}, err
		}
		tests = append(tests, notIf(negated, test))
	}
	return or(tests...), nil
}

var decimal = regexp.MustCompile(`^-?\d{1,15}(\.\d{1,6})?$`)

func parseNumber(text string) (float64, error) {
	if !decimal.MatchString(text) {
		return 0, fmt.Errorf("%q is not a plain number", text)
	}
	return strconv.ParseFloat(text, 64)
}

func numberText(n float64) string { return strconv.FormatFloat(n, 'f', -1, 64) }

// compareNumber is for a fact that postfwd compares as a number.
func compareNumber(fact string, v value) (expr, error) {
	n, err := parseNumber(v.text)
	return relation(fact, v.op.numeric(), numberText(n)), err
}

func inOrder(a float64, op operator, b float64) bool {
	return map[string]bool{"==": a == b, "!=": a != b, "<": a < b, "<=": a <= b, ">": a > b, ">=": a >= b}[op.numeric()]
}

// holdsFor compares a text that is known now, as postfwd would.
func (v value) holdsFor(text string) (bool, error) {
	if variableForm.MatchString(v.text) {
		return false, errors.New("it is compared with another item")
	}
	switch {
	case v.op == equals || v.op == differs:
		// Both fail for what Perl takes for false.
		return text != "" && text != "0" && strings.EqualFold(text, v.text) == (v.op == equals), nil
	case v.op.takesPattern():
		p, err := parsePattern(v.text)
		return err == nil && p.MatchString(text) != (v.op == mismatches), err
	}
	if text == "" {
		text = "0"
	}
	a, errA := parseNumber(text)
	b, errB := parseNumber(v.text)
	return inOrder(a, v.op, b), cmp.Or(errA, errB)
}

// compareKnown is an item's result for a text that is known now.
func compareKnown(values []value, text string) (expr, error) {
	return anyOf(values, func(v value) (expr, error) {
		holds, err := v.holdsFor(text)
		return constant(holds), err
	})
}
