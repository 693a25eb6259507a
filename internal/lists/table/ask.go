package table

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/postern/postern/internal/lists/source"
	"github.com/postern/postern/internal/mail/address"
)

// Scope says which entries of an Index or a Map may match.
type Scope form

const (
	// AllEntries is for senders and local recipients.
	AllEntries Scope = 0
	// NamedDomains leaves out "*" and user@, which are not meant for outside recipients.
	NamedDomains = Scope(formsAnyDomain)
)

// member is a source of a list, or its literals, at one moment.
type member struct {
	*entries // nil if err is not
	err      error
	name     string
	access   source.Access
	block    int
	purpose  verdict // of the rule that names it
}

// hit is the entry that a search has found.
type hit struct {
	*member
	form   form
	key    string
	number int    // of the key, if it is in memory
	value  string // if it is in a table
}

// question is one value in the spellings that members are asked for.
type question struct {
	whole      string                     // for a source that does its own matching
	name       string                     // a client's, which such a source is asked for first
	exact      bool                       // no part of the value may stand for it
	anyAnswer  bool                       // even DUNNO is wanted
	candidates func(func(candidate) bool) // the most specific first
	scope      Scope
	skip       func(hit) bool // if not nil, picks the entries that do not count
}

func (s *set) aboutAddress(a address.Address, scope Scope) question {
	whole := nullKey
	if !a.IsNull() {
		whole = a.String()
	}
	return question{whole: whole, scope: scope, candidates: func(try func(candidate) bool) {
		tryAddress(a, s.delimiters, func(c candidate) bool { return !try(c) })
	}}
}

// aboutWord is for a value that memory has been searched for already.
// It has no form, so only tables are asked.
func aboutWord(word string) question {
	return question{whole: word, candidates: func(try func(candidate) bool) { try(candidate{rest: word}) }}
}

// keys are what a member that is not in memory is asked for at the rank of c.
func (q question) keys(access source.Access, c candidate) []string {
	switch {
	case access != source.ByKey || c.form&(formUser|formSubdomains|formAny) != 0:
		return nil
	case c.form == formMailbox:
		return []string{c.local + "@" + c.rest}
	case c.form&formDomain != 0:
		return []string{"@" + c.rest, c.rest}
	default:
		return []string{c.rest}
	}
}

// failure is a member that could not say whether it has an entry.
type failure struct {
	block int
	err   error
}

// search is the slow lookup, for a list with a table or a source that is not
// loaded. It returns the best entry or nil, and the failures that rank above it.
// A table that has failed is asked for its other keys, which it may have cached.
func (c *contents) search(ctx context.Context, q question) (*hit, []failure) {
	var failures []failure
	first := true
	for candidate := range q.candidates {
		for i := range c.members {
			m := &c.members[i]
			found, err := m.ask(ctx, q, candidate, first)
			if err != nil {
				failures = append(failures, failure{m.block, err})
			}
			if found != nil {
				return found, failures
			}
		}
		first = false
	}
	return nil, failures
}

// ask may return both a hit and the error for a key that ranks above it.
func (m *member) ask(ctx context.Context, q question, c candidate, first bool) (*hit, error) {
	if m.err != nil {
		return nil, m.err
	}
	if m.access == source.ByValue && first {
		return m.askWhole(ctx, q)
	}
	var failed error
	for _, key := range q.keys(m.access, c) {
		value, found, err := m.tableFor(ctx).Lookup(ctx, key)
		if err != nil {
			failed = cmp.Or(failed, fmt.Errorf("%s: %w", m.name, err))
		} else if h := (hit{member: m, key: key, value: value}); found && q.takes(h) {
			return &h, failed
		}
	}
	c.form &^= form(q.scope)
	if n, ok := m.find(c); ok {
		if h := (hit{member: m, form: c.form, key: m.keys.at(n), number: n}); q.takes(h) {
			return &h, nil
		}
	}
	return nil, failed
}

func (q question) takes(h hit) bool { return q.skip == nil || !q.skip(h) }

// askWhole stops at the first answer, as smtpd does, even if that is an exception.
func (m *member) askWhole(ctx context.Context, q question) (*hit, error) {
	for _, key := range []string{q.name, q.whole} {
		if key == "" {
			continue
		}
		value, found, err := m.table.Lookup(ctx, key)
		if access, ok := m.table.(*source.AccessTable); ok && q.exact {
			value, found = access.Exact(key)
		}
		h := hit{member: m, key: key, value: value}
		switch {
		case err != nil:
			return nil, fmt.Errorf("%s: %w", m.name, err)
		case !found:
		case !q.anyAnswer && !counts(value, m.purpose), !q.takes(h):
			return nil, nil
		default:
			return &h, nil
		}
	}
	return nil, nil
}

// has finishes a lookup that found nothing in memory. Any entry will do, so a
// failure counts only if there is none.
func (c *contents) has(ctx context.Context, q question) (bool, error) {
	found, failures := c.search(ctx, q)
	if found != nil {
		return true, nil
	}
	return false, firstError(failures)
}

func firstError(failures []failure) error {
	if len(failures) == 0 {
		return nil
	}
	return failures[0].err
}

func (c *contents) hasTable() bool {
	return slices.ContainsFunc(c.members, func(m member) bool { return m.access != source.Whole })
}
