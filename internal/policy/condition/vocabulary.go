// Package condition compiles a rule's `when`, and the templates in its reply
// and header, against a vocabulary of facts.
//
// Conditions are written in expr's language. Each fact in one is replaced by a
// call, so a fact is computed only if evaluation gets to it. All that can be
// known at load is checked then: names, types, and the literals that a fact is
// compared with. S is whatever the caller's facts are read from.
package condition

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/postern/postern/internal/conf/suggest"
)

// Fact is one named value. Exactly one of its readers is set.
type Fact[S any] struct {
	Text   func(S) string
	Flag   func(S) bool
	Number func(S) float64
	Texts  func(S) []string
	List   *List[S]

	// Literal, if set, turns a string that the fact is compared with into the
	// fact's own spelling, or says why the two could never be equal.
	Literal func(string) (string, error)

	// Lacking, if set, says why this policy cannot read the fact.
	Lacking error

	// Parts, if set, gives the conditions that each reading of the fact evaluates.
	// A condition with this fact in it reads and compares what they do, as if they
	// were written out. A Flag has at most one, and holds when that does.
	Parts func() []*Condition[S]
}

// Format reads the fact as text.
func (f Fact[S]) Format(subject S) string {
	switch {
	case f.Flag != nil:
		return strconv.FormatBool(f.Flag(subject))
	case f.Number != nil:
		return strconv.FormatFloat(f.Number(subject), 'f', -1, 64)
	case f.List != nil:
		return f.List.format(subject)
	case f.Texts != nil:
		return strings.Join(f.Texts(subject), ", ")
	default:
		return f.Text(subject)
	}
}

// OneOf is the Literal of a fact that has a fixed set of values.
func OneOf(values ...string) func(string) (string, error) {
	return func(literal string) (string, error) {
		if slices.Contains(values, literal) {
			return literal, nil
		}
		hint := suggest.Hint(literal, values)
		if hint == "" {
			hint = "; it is one of " + strings.Join(values, ", ")
		}
		return "", fmt.Errorf("is never %q%s", literal, hint)
	}
}

// The functions that a condition may call, besides expr's own.
const (
	HeaderFunc  = "header"
	HeadersFunc = "headers"
	ListedFunc  = "listed"
	LookupFunc  = "lookup"
	OwnsFunc    = "owns"
)

// Vocabulary is all that a condition may name. The first argument of each
// function but Owns must be written out, so that it can be checked and bound at load.
type Vocabulary[S any] struct {
	Facts   map[string]Fact[S]
	Header  func(name string) (func(S) string, error)
	Headers func(name string) (func(S) []string, error)
	Listed  func(entries []string) func(subject S, value string) bool
	Lookup  func(key string) (func(subject S, field string) string, error)
	Owns    func(subject S, address string) bool
}

// Fact finds a fact by its name.
func (v Vocabulary[S]) Fact(name string) (Fact[S], error) {
	if fact, ok := v.Facts[name]; ok {
		return fact, fact.Lacking
	}
	names := slices.Sorted(maps.Keys(v.Facts))
	var members []string
	for _, known := range names {
		if strings.HasPrefix(known, name+".") {
			members = append(members, known)
		}
	}
	if len(members) > 0 {
		return Fact[S]{}, fmt.Errorf("%q is not a fact by itself; use one of %s", name, strings.Join(members, ", "))
	}
	return Fact[S]{}, fmt.Errorf("unknown fact %q%s", name, suggest.Hint(name, names))
}
