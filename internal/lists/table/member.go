package table

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/lists/source"
	"github.com/postern/postern/internal/mail/address"
)

// ValueForm says what a value is that a rule adds to a list. The text alone
// cannot: the sender <example.org> must not be taken for a whole domain.
type ValueForm int

// The forms of value.
const (
	IPValue      ValueForm = iota
	AddressValue           // unquoted, as address.Address.String gives it
	DomainValue
	HeloValue
	LoginValue
)

// homes are the kinds of list that can hold each form of value. The first is the
// form's own.
var homes = [...][]kind{
	IPValue:      {kindNetworks, kindMixed},
	AddressValue: {kindAddresses, kindMixed},
	DomainValue:  {kindDomains, kindAddresses, kindHelos, kindMixed},
	HeloValue:    {kindHelos, kindMixed},
	LoginValue:   {kindLogins, kindMixed},
}

// RedisKeys returns the keys that list names with redis:.
func RedisKeys(list tomlfile.List) []string {
	var keys []string
	for _, item := range list {
		if key, ok := strings.CutPrefix(withoutProxy(item.Text), source.RedisPrefix); ok && !slices.Contains(keys, trim(key)) {
			keys = append(keys, trim(key))
		}
	}
	return keys
}

// Accepts reports an error if a list of the library reads the source of that name as a kind
// that cannot hold values of form f. Ask once all lists are loaded.
func (l *Library) Accepts(name string, f ValueForm) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, hash := range []bool{false, true} {
		s := l.byID[feedID{name, hash}]
		if s == nil {
			continue
		}
		for _, k := range s.kinds {
			if !slices.Contains(homes[f], k) {
				return fmt.Errorf("%s is read as a list of %s (%s), which cannot hold %s", s.name, k, s.named, homes[f][0])
			}
		}
	}
	return nil
}

// Member returns the text to add to a list so that it lists value. A client
// chooses the value, so it is refused unless every kind of list that can hold
// its form reads it without fault, and as nothing wider than itself.
func Member(f ValueForm, value string) (string, error) {
	text, ok := spellMember(f, value)
	if !ok || len(text) > maxMember {
		return "", fmt.Errorf("%s cannot be added to a list of %s", quote(value), homes[f][0])
	}
	for _, k := range homes[f] {
		item, err := parseEntry(k, text)
		if err == nil && item.isPattern() {
			err = errors.New(quote(value) + " cannot be added to a list: it would match more than itself")
		}
		if err != nil {
			return "", err
		}
	}
	return text, nil
}

// maxMember is room for the longest mailbox, and its quotes.
const maxMember = 256

func spellMember(f ValueForm, value string) (string, bool) {
	switch f {
	case IPValue:
		ip, ok := address.ParseIP(value)
		return ip.String(), ok
	case AddressValue:
		a := address.ParseUnquoted(value).Folded()
		if _, plain := parseLocal(a.Local); plain && !strings.Contains(a.Local, `"`) {
			return a.String(), a.Valid()
		}
		return inQuotes(a.Local) + "@" + a.Domain, a.Valid()
	case DomainValue:
		return address.Domain(value), address.ValidDomain(value)
	case HeloValue:
		return address.Domain(value), true
	default:
		login := address.Fold(value)
		return login, login == trim(login) && !strings.Contains(login, `"`)
	}
}

func inQuotes(text string) string {
	return `"` + strings.NewReplacer(`\`, `\\`, `"`, `\"`).Replace(text) + `"`
}

// isPattern reports whether the entry stands for many values.
func (e entry) isPattern() bool {
	return e.form&(formUser|formSubdomains|formNull|formAny) != 0 || e.form == formNetwork && !e.network.IsSingleIP()
}
