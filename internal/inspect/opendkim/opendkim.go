// Package opendkim turns the signing half of an opendkim.conf into [[sign]] entries.
//
// The two choose keys differently. OpenDKIM takes the first row of its
// SigningTable that matches From, and a row for a domain is not for its
// subdomains. Postern takes every entry of From's domain, or of its nearest
// parent. So each row becomes an entry whose condition holds for that row's
// authors, less those of the rows that come before it.
package opendkim

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mailauth/dkim"
	"github.com/postern/postern/internal/mailauth/keyring"
)

// Policy is what an opendkim.conf comes to.
type Policy struct {
	// Differences say where Postern will not sign as OpenDKIM did.
	Differences []tomlfile.Problem
	advice      []string
	entries     []entry
}

// Import reads an opendkim.conf and its tables. It reads no key.
func Import(path string) (*Policy, error) {
	i := importer{conf: conf{path, map[string]line{}}}
	if err := i.read(path, 0); err != nil {
		return nil, err
	}
	var err error
	switch {
	case i.has("KeyTable") && i.has("SigningTable"):
		err = i.importTables()
	case i.has("KeyTable") && i.has("SetupPolicyScript"):
	case !i.has("KeyTable") && i.has("Domain") && i.has("Selector") && i.has("KeyFile"):
		err = i.importOneKey()
	default:
		err = fmt.Errorf("%s signs nothing: that takes KeyTable and SigningTable, or else Domain, Selector and KeyFile", path)
	}
	if err != nil {
		return nil, err
	}
	i.reviewSettings()
	return &Policy{i.differences.List(), i.advice(), merged(i.entries)}, nil
}

type importer struct {
	conf
	entries     []entry
	differences tomlfile.Problems
}

// key is a row of the KeyTable. In its domain and its path, "%" stands for From's domain.
type key struct{ domain, selector, path string }

const authorsDomain = "%"

// table reads a data set. One in a database is a difference, and has no rows.
func (i *importer) table(name string) (set dataSet, read bool, err error) {
	setting := i.get(name)
	set, err = i.dataSet(setting)
	if kind, ok := errors.AsType[unreadableKind](err); ok {
		i.differences.Addf(setting.at, "%s: %v", name, kind)
		return set, false, nil
	}
	if err == nil && len(set.rows) == 0 {
		i.differences.Addf(setting.at, "%s has no rows, so nothing is signed", name)
	}
	return set, err == nil, err
}

func (i *importer) importOneKey() error {
	domains, _, err := i.table("Domain")
	only := key{authorsDomain, i.get("Selector").value, i.resolve(i.get("KeyFile").value)}
	var rows []row
	for _, l := range domains.rows {
		who, mistake := newAuthors(l.name, anything, l.name)
		if mistake == nil && !who.oneDomain() && !domains.patterns && l.name != anything {
			mistake = fmt.Errorf("%q is a pattern, but Domain is not a refile:, so OpenDKIM never used it", l.name)
		}
		switch {
		case mistake != nil:
			i.differences.Addf(l.at, "%v", mistake)
		case i.isOn("SubDomains") && who.oneDomain(): // which is Postern's own way
			i.add(l.at, entry{domains: []string{who.domain}, selector: only.selector, path: only.path})
		default:
			rows = append(rows, row{who, l})
		}
	}
	// With one key, it does not matter which row matches first.
	for _, r := range rows {
		i.addRow(r, only, nil)
	}
	return err
}

// row is one of the SigningTable.
type row struct {
	authors
	line
}

func (i *importer) importTables() error {
	keyTable, haveKeys, keyErr := i.table("KeyTable")
	signingTable, _, signingErr := i.table("SigningTable")
	if err := errors.Join(keyErr, signingErr); err != nil || !haveKeys {
		return err
	}
	keys := map[string]line{}
	for _, l := range slices.Backward(keyTable.rows) { // so that the first of a name wins
		keys[strings.ToLower(l.name)] = l
	}

	var earlier rowIndex
	for _, r := range i.rowsInOrder(signingTable) {
		rivals := earlier.sharing(r.authors)
		earlier.add(r)
		name, identity, _ := strings.Cut(r.value, ":")
		if identity != "" {
			i.differences.Addf(r.at, "Postern writes no i= tag, so the signatures will not name %s", identity)
		}
		if name == authorsDomain && r.oneDomain() {
			name = r.domain
		}
		k, err := i.parseKeyRow(name, keys)
		if err != nil {
			i.differences.Addf(r.at, "%s is left out: %v", r.name, err)
			continue
		}
		if i.isOn("MultipleSignatures") {
			i.reviewOverlap(r, rivals, signingTable.patterns)
			rivals = nil
		}
		i.addRow(r, k, rivals)
	}
	return nil
}

// rowsInOrder gives the rows as OpenDKIM tries them.
func (i *importer) rowsInOrder(table dataSet) []row {
	parse := parseKey
	if table.patterns {
		parse = parsePattern
	}
	var rows []row
	for _, l := range table.rows {
		who, err := parse(l.name)
		if err != nil {
			i.differences.Addf(l.at, "%v", err)
			continue
		}
		rows = append(rows, row{who, l})
	}
	if !table.patterns {
		slices.SortStableFunc(rows, func(a, b row) int { return a.rank() - b.rank() })
	}
	return rows
}

// reviewOverlap is for MultipleSignatures. Rows for the same authors are the usual
// use of that, and come out the same.
func (i *importer) reviewOverlap(r row, rivals []row, patterns bool) {
	for _, rival := range rivals {
		if !patterns || rival.domain != r.domain {
			i.differences.Addf(r.at, "mail that matches both %s and %s may get other signatures: Postern adds all those of From's nearest domain that has a key",
				rival.name, r.name)
			return
		}
	}
}

func (i *importer) parseKeyRow(name string, keys map[string]line) (key, error) {
	l, found := keys[strings.ToLower(name)]
	fields := strings.SplitN(l.value, ":", 3)
	switch {
	case name == authorsDomain:
		return key{}, errors.New(`it takes the key's name from the domain; give each domain a row, or write domain = "*" with {domain} in key`)
	case !found:
		return key{}, fmt.Errorf("the KeyTable has no key named %q", name)
	case len(fields) < 3:
		return key{}, fmt.Errorf("%s is not DOMAIN:SELECTOR:FILE", l.at)
	}
	path := fields[2]
	// The base64 of a key may begin with a slash too, but is far longer than a path.
	const longestPath = 400
	if !strings.HasPrefix(strings.TrimLeft(path, "."), "/") || len(path) > longestPath {
		return key{}, fmt.Errorf("%s holds the key itself, and Postern reads keys only from files", l.at)
	}
	return key{fields[0], fields[1], i.resolve(path)}, nil
}

// addRow makes the entry for a row's authors, except those that its rivals have taken.
func (i *importer) addRow(r row, k key, rivals []row) {
	e := entry{selector: k.selector, path: k.path, when: r.tests()}
	for _, rival := range rivals {
		if rival.authors == r.authors || len(rival.tests()) == 0 {
			return // OpenDKIM never gets this far
		}
		e.when = append(e.when, "!("+strings.Join(rival.tests(), " && ")+")")
	}
	domain := address.Domain(k.domain)
	switch {
	case r.oneDomain():
		e.path = strings.ReplaceAll(e.path, authorsDomain, r.domain)
		domain = strings.Replace(domain, authorsDomain, r.domain, 1)
	case domain == authorsDomain:
		e.path = strings.ReplaceAll(e.path, authorsDomain, keyring.Domain)
		domain = "." + r.parent()
	case strings.Contains(e.path, authorsDomain):
		i.differences.Addf(r.at, "%s is left out: its key's path has From's domain, but it signs as %s, and {domain} is the domain that signs", r.name, domain)
		return
	}

	switch {
	case domain == ".":
		domain = config.EachLocalDomain
		i.differences.Addf(r.at, `%s is for any domain, but domain = "*" is for local_domains and their subdomains; add any other domain that you sign for`, r.name)
	case k.domain == authorsDomain || r.within(domain):
	case mayMeet(r.domain, domain) || mayMeet(r.domain, "*."+domain):
		i.differences.Addf(r.at, "%s is carried over only for %s and its subdomains: Postern signs only as From's own domain or a parent of it", r.name, domain)
	default:
		i.differences.Addf(r.at, "%s is left out: it signs as %s, and Postern signs only as From's own domain or a parent of it", r.name, domain)
		return
	}
	e.domains = []string{domain}
	i.add(r.at, e)
}

func (i *importer) add(at tomlfile.Pos, e entry) {
	err := dkim.CheckSelector(e.selector)
	if domain := e.domains[0]; domain != config.EachLocalDomain {
		err = dkim.CheckName(strings.TrimPrefix(domain, "."), e.selector)
	}
	if err != nil {
		i.differences.Addf(at, "this is left out: %v", err)
		return
	}
	i.entries = append(i.entries, e)
}

// rowIndex finds the rows that may share authors with another, without trying
// each pair of a table that has a row for each of many domains.
type rowIndex struct {
	all, wild []row
	byDomain  map[string][]row
}

func (x *rowIndex) add(r row) {
	x.all = append(x.all, r)
	if !r.oneDomain() {
		x.wild = append(x.wild, r)
		return
	}
	if x.byDomain == nil {
		x.byDomain = map[string][]row{}
	}
	x.byDomain[r.domain] = append(x.byDomain[r.domain], r)
}

func (x *rowIndex) sharing(a authors) []row {
	candidates := slices.Concat(x.byDomain[a.domain], x.wild)
	if !a.oneDomain() {
		candidates = slices.Clone(x.all)
	}
	return slices.DeleteFunc(candidates, func(r row) bool { return !r.mayShare(a) })
}
