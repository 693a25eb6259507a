package table

import (
	"net/netip"

	"github.com/postern/postern/internal/lists/netset"
	"github.com/postern/postern/internal/lists/source"
)

// kind is what a list holds.
type kind int

const (
	kindAddresses kind = iota
	kindDomains
	kindHelos
	kindNetworks
	kindLogins
	kindMixed
	kindMap
	kindValues
	kindAliases
	kindCount
)

func (k kind) String() string {
	return [kindCount]string{"addresses", "domains", "HELO names", "networks", "logins", "values", "rewrites", "settings", "aliases"}[k]
}

func (k kind) twoColumns() bool { return k == kindMap || k == kindValues || k == kindAliases }

// form is the shape of an entry. Forms are bits, so that they make sets.
type form uint16

const (
	formMailbox    form = 1 << iota // user@domain
	formUser                        // user@
	formDomain                      // domain
	formSubdomains                  // .domain
	formLiteral                     // [192.0.2.1], standing for a domain
	formNull                        // <>
	formAny                         // *
	formNetwork                     // an IP address or a CIDR
	formWord                        // a login, or other text that is its own key

	formsOfNames     = formDomain | formSubdomains
	formsOfAddresses = formMailbox | formUser | formNull | formAny
	formsAnyDomain   = formUser | formAny
)

// sharedForms are the forms that mean the same in every kind that has them. A
// file made of them is parsed once, though it be named as several kinds.
var sharedForms = [kindCount]form{
	kindAddresses: formsOfNames | formLiteral | formsOfAddresses,
	kindDomains:   formsOfNames | formLiteral,
	kindHelos:     formsOfNames | formLiteral,
	kindNetworks:  formNetwork,
	kindMixed:     formsOfNames | formsOfAddresses | formNetwork,
}

// entry is one line of a list, in its one spelling.
type entry struct {
	form    form
	key     string       // unless a network
	network netip.Prefix // if a network
}

// entries is one copy of a source, or the literals of one list. Once built it
// never changes, so readers need no lock and libraries can share it.
type entries struct {
	keys     keys
	networks netset.Set // nil when there are none
	targets  [][]string // a map's second column, by key number
	forms    form
	table    source.Table // in place of all the above, if the source is not read whole

	from   source.Mark
	absent error // see source.Copy
	notes  accessNotes
	// ownKind says that the source would give other entries as another kind.
	ownKind bool
}

// mark is zero for nil.
func (e *entries) mark() source.Mark {
	if e == nil {
		return source.Mark{}
	}
	return e.from
}

// len counts a table as one entry.
func (e *entries) len() int {
	if e.table != nil {
		return 1
	}
	if e.networks == nil {
		return e.keys.len()
	}
	return e.keys.len() + e.networks.Size()
}

// add returns the number of the entry's key, and whether that key is new.
func (e *entries) add(item entry) (int, bool) {
	e.forms |= item.form
	if item.form != formNetwork {
		return e.keys.add(item.key)
	}
	if e.networks == nil {
		e.networks = netset.New()
	}
	e.networks.Insert(item.network)
	return 0, false
}

func (e *entries) find(c candidate) (int, bool) {
	if e.forms&c.form == 0 {
		return 0, false
	}
	return e.keys.slots.find(c, e.keys.at)
}

// version is one copy of a source, parsed as each kind that lists read it as.
type version [kindCount]*entries

// as returns entries that serve as kind k, or nil.
func (v *version) as(k kind) *entries {
	if v[k] != nil {
		return v[k]
	}
	for _, e := range v {
		if e != nil && e.targets == nil && !e.ownKind && e.forms&^sharedForms[k] == 0 && (k != kindAliases || e.table != nil) {
			return e
		}
	}
	return nil
}

func (v *version) len() int {
	n := 0
	for _, e := range v {
		if e != nil {
			n = max(n, e.len())
		}
	}
	return n
}
