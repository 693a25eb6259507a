package bootstrap

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/postern/postern/internal/mail/address"
)

// readDomains carries over the four lists that reject_unauth_destination lets through.
func (p *Plan) readDomains(pf *postfix) {
	for _, setting := range []string{"mydestination", "virtual_alias_domains", "virtual_mailbox_domains", "relay_domains"} {
		list := domainList{Plan: p, pf: pf, setting: setting, dotted: setting == "relay_domains"}
		list.parents = list.dotted && slices.Contains(pf.main.list("parent_domain_matches_subdomains"), setting)
		for _, entry := range pf.patterns(pf.main[setting]) {
			list.add(entry)
		}
		p.addDomains(setting, list.entries)
		if setting != "virtual_alias_domains" {
			p.referredMailboxDomains = append(p.referredMailboxDomains, list.referred...)
		}
	}
}

// domainList turns one of those lists into entries for local_domains.
type domainList struct {
	*Plan
	pf      *postfix
	setting string
	// Only relay_domains matches subdomains: by ".example.org", or, under
	// parent_domain_matches_subdomains, by "example.org" instead.
	dotted, parents bool

	entries, excluded []string
	referred          []string // what the references among the entries hold today, if they can be listed
}

func (l *domainList) add(from pattern) {
	if from.isSource {
		l.addSource(from)
		return
	}
	for _, entry := range l.entriesOf(from) {
		inside := slices.IndexFunc(l.excluded, func(excluded string) bool { return covers(entry, excluded) })
		switch {
		case from.negated:
			l.excluded = append(l.excluded, entry)
		case slices.ContainsFunc(l.excluded, func(excluded string) bool { return covers(excluded, entry) }):
		case inside >= 0:
			l.obstruct(giveDomains, "%s has the subdomains of %s but for %s, and local_domains has no exceptions",
				l.setting, entry[1:], l.excluded[inside])
		default:
			l.entries = append(l.entries, entry)
		}
	}
}

// addSource names a file or table in the policy, or else copies what it holds.
func (l *domainList) addSource(from pattern) {
	source, err := l.reference(from)
	if err == nil {
		err = l.refer("local_domains", source)
	}
	switch {
	case err == nil:
		l.entries = append(l.entries, source)
		for _, inner := range from.inner {
			l.referred = append(l.referred, l.entriesOf(inner)...)
		}
		if kind, _ := splitSource(source); l.dotted && slices.Contains(serverTables, kind) {
			l.note("%s: Postfix also asks %s for a domain's parents, and Postern only for the domain itself. "+
				"If a domain there gets mail for its subdomains, add it to local_domains with a dot in front, as in \".example.org\".", l.setting, from.text)
		}
	case from.err != nil:
		l.obstruct(giveDomains, "%s has %s: %v", l.setting, from.text, err)
	default:
		l.noteCopy(l.setting, from, "local_domains", err)
		for _, inner := range from.inner {
			l.add(inner)
		}
	}
}

func (l *domainList) reference(from pattern) (string, error) {
	if from.negated || len(l.excluded) > 0 {
		return "", errAfterException
	}
	kind, path := splitSource(from.text)
	if slices.Contains(serverTables, kind) || slices.Contains(patternTables, kind) {
		return tableReference(from.text)
	}
	source, err := l.pf.textReference(from)
	switch {
	case err != nil || !l.parents:
		return source, err
	case kind == "file":
		return "", errors.New("in Postfix its domains stand for their subdomains too")
	default:
		return "access:" + path, nil // which is searched for parent domains in the same way
	}
}

// entriesOf spells what a pattern matches as local_domains does.
func (l *domainList) entriesOf(from pattern) []string {
	name, hasDot := strings.CutPrefix(from.text, ".")
	name = address.Domain(name)
	switch {
	// The virtual maps list domains by default, among addresses and users' names.
	case from.isKey && (strings.Contains(name, "@") || !strings.Contains(name, ".") && strings.HasPrefix(l.setting, "virtual_")):
		return nil
	case !address.ValidDomain(name), hasDot && (!l.dotted || l.parents):
		l.note("%s: %s matches no domain in Postfix, and was left out.", l.setting, from.text)
		return nil
	case hasDot:
		return []string{"." + name}
	case l.parents:
		return []string{name, "." + name}
	default:
		return []string{name}
	}
}

// covers reports whether one entry of local_domains matches all that another does.
func covers(wide, narrow string) bool {
	return wide == narrow || wide[0] == '.' && strings.HasSuffix(narrow, wide)
}

// addDomains keeps only the first mention of each.
func (p *Plan) addDomains(source string, entries []string) {
	seen := map[string]bool{}
	for _, g := range p.domains {
		for _, entry := range g.Entries {
			seen[entry] = true
		}
	}
	g := group{Source: source}
	for _, entry := range entries {
		if !seen[entry] {
			seen[entry], g.Entries = true, append(g.Entries, entry)
		}
	}
	if len(g.Entries) > 0 {
		p.domains = append(p.domains, g)
	}
}

func (p *Plan) parseDomainFlag(text string) (string, error) {
	if kind, path := splitSource(text); slices.Contains(slices.Concat([]string{"file", "access"}, textTables, patternTables, serverTables), kind) && path != "" {
		if _, err := os.Stat(path); err != nil {
			return "", err
		}
		path, err := filepath.Abs(path)
		p.addFile(kind + ":" + path)
		return kind + ":" + path, err
	}
	name := strings.TrimPrefix(text, ".")
	if !address.ValidDomain(name) {
		return "", fmt.Errorf("%q is not a domain; write example.org, .example.org for its subdomains, or a source such as file:PATH", text)
	}
	return strings.TrimSuffix(text, name) + address.Domain(name), nil
}
