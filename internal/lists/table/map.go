package table

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/lists/source"
	"github.com/postern/postern/internal/mail/address"
)

// Map is a table of two columns: an address entry, and the addresses or templates
// that replace what it matches. As in Postfix's tables, the first column may also
// be @domain, or a name without a dot, which stands for name@.
type Map struct {
	set
	inline []Mapping
}

// Mapping is an entry of a Map that the configuration file itself holds.
type Mapping struct {
	Entry   string   // in its one spelling
	Targets []string // as written
	Pos     tomlfile.Pos
}

// Map loads an inline table, or a list of sources. Where two of
// those share an entry, the first wins.
func (l *Library) Map(value tomlfile.Value) *Map {
	l.mu.Lock()
	defer l.mu.Unlock()
	m := &Map{set: set{kind: kindMap, delimiters: l.options.Delimiters}}
	pairs, _ := value.Pairs()
	for _, key := range slices.Sorted(maps.Keys(pairs)) {
		mapping := Mapping{Pos: value.Pos()}
		for _, item := range pairs[key] {
			targets, _ := splitTargets(item.Text)
			mapping.Targets, mapping.Pos = append(mapping.Targets, targets...), item.Pos
		}
		var err error
		if mapping.Entry, err = m.literals.addMapping(trim(key), mapping.Targets); err != nil {
			l.problems.Addf(mapping.Pos, "%v", err)
			continue
		}
		m.inline = append(m.inline, mapping)
	}
	list, _ := value.List()
	for _, literal := range l.attach(&m.set, m, list, 0) {
		if err := diagnoseTable(kindMap, literal.Text); err != nil {
			l.problems.Addf(literal.Pos, "%s is not a table: %v", quote(literal.Text), err)
		} else {
			l.problems.Addf(literal.Pos, `%s is not a table: write file:PATH, redis:KEY or { "old@example.org" = "new@example.org" }`, quote(literal.Text))
		}
	}
	m.rebuild()
	return m
}

// Find returns the second column of the most specific entry for a, ranked as in
// Index.Find. The caller must not change the slice.
func (m *Map) Find(ctx context.Context, a address.Address, scope Scope) ([]string, bool, error) {
	c := m.live.Load()
	if !c.partial {
		targets, found := m.lookup(a, form(scope))
		return targets, found, nil
	}
	q := m.aboutAddress(a, scope)
	q.skip = func(h hit) bool {
		targets, _ := splitTargets(h.value)
		return isDomainLine(h.key, targets)
	}
	best, failures := c.search(ctx, q)
	switch {
	case best == nil || len(failures) > 0:
		return nil, false, firstError(failures)
	case best.table == nil:
		return best.targets[best.number], true, nil
	}
	targets, _ := splitTargets(best.value)
	err := checkTargets(best.key, targets)
	if (err != nil || strings.ContainsFunc(a.String(), isTargetSyntax)) && best.holdsPartOfKey() {
		err = fmt.Errorf("%s gives %s: %w", quote(best.key), quote(best.value), ErrUnfit)
	}
	if err != nil {
		return nil, false, fmt.Errorf("%s: %w", best.name, err)
	}
	return targets, true, nil
}

// ErrUnfit is for an address that a pattern's $1 turns into no address, or into
// what would be read as several or as a template. No retry can cure that.
var ErrUnfit = errors.New("not a valid address")

func isTargetSyntax(r rune) bool { return isBlank(r) || strings.ContainsRune(`,{}"`, r) }

func (h *hit) holdsPartOfKey() bool {
	table, ok := h.table.(source.Written)
	return ok && !slices.ContainsFunc(table.Results(), func(l source.Line) bool { return l.Text == h.value })
}

// lookup is Find among the entries in memory.
func (m *Map) lookup(a address.Address, skip form) ([]string, bool) {
	p := m.parts()
	var targets []string
	found := tryAddress(a, m.delimiters, func(c candidate) bool {
		c.form &^= skip
		for _, e := range p {
			if n, ok := e.find(c); ok {
				targets = e.targets[n]
				return true
			}
		}
		return false
	})
	return targets, found
}

// Literals returns the entries of an inline table, which no refresh can change.
func (m *Map) Literals() []Mapping { return m.inline }
