package table

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/postern/postern/internal/conf/suggest"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/lists/source"
)

// Writable returns the one spelling of the name of a list that Postern can change.
func Writable(written string) (string, error) {
	for _, prefix := range []string{source.StatePrefix, source.RedisPrefix} {
		if name, ok := strings.CutPrefix(withoutProxy(written), prefix); ok && trim(name) != "" {
			return prefix + trim(name), nil
		}
	}
	return "", fmt.Errorf("%q is not state:NAME or redis:KEY", written)
}

// Names reports whether an item of list is the writable list of that name.
func Names(list tomlfile.List, name string) bool {
	return slices.ContainsFunc(list, func(item tomlfile.Entry) bool {
		other, _ := Writable(item.Text)
		return other == name
	})
}

// Spell returns an operator's entries as they are to be stored in a writable list.
// One that a list could not read is an error, for it would keep out every later change.
func (l *Library) Spell(name string, entries []string) ([]string, error) {
	kinds, err := l.kindsToAdd(name)
	if err != nil {
		return nil, err
	}
	var spelt []string
	for _, text := range entries {
		text = trim(text)
		var item entry
		for _, k := range kinds {
			item, err = parseEntry(k, text)
			if err != nil {
				return nil, err
			}
		}
		spelt = append(spelt, item.spelling(text))
	}
	return spelt, nil
}

func (l *Library) kindsToAdd(name string) ([]kind, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch f := l.byID[feedID{name, false}]; {
	case Names(l.options.Trusted, name):
		return nil, errors.New(name + " grants relay or trust, so postern list does not add to it")
	case f != nil:
		return f.kinds, nil
	case slices.Contains(l.options.Filled, name):
		return []kind{kindMixed}, nil
	}
	known := slices.Clone(l.options.Filled)
	for _, f := range l.feeds {
		known = append(known, f.name)
	}
	return nil, fmt.Errorf("the policy has no list %s%s", name, suggest.Hint(name, known))
}

// spelling is that of Member, so that a rule and an operator do not add one entry twice.
func (e entry) spelling(written string) string {
	switch {
	case e.form == formNetwork && e.network.IsSingleIP():
		return e.network.Addr().String()
	case e.form == formNetwork:
		return e.network.String()
	case strings.Contains(written, `"`):
		return strings.ToLower(written)
	default:
		return e.key
	}
}

// SameEntry reports whether two texts are spellings of one entry.
func SameEntry(a, b string) bool {
	a, b = trim(a), trim(b)
	first, firstErr := parseEntry(kindMixed, a)
	second, secondErr := parseEntry(kindMixed, b)
	return strings.EqualFold(a, b) || firstErr == nil && secondErr == nil && first == second
}
