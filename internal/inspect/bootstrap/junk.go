package bootstrap

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
)

const genericMaps = "smtp_generic_maps"

// keepJunkTagHome adds contrib's junk.cf where an alias could carry the tag of
// junk_to to another site.
func (w *postfixWiring) keepJunkTagHome(p *Plan) error {
	main := w.pf.main
	if main["virtual_alias_maps"] == "" || !strings.Contains(p.delimiter, "+") || !slices.Contains(main.list("propagate_unmatched_extensions"), "virtual") {
		return nil
	}
	if !w.pf.isAtLeast(3, 7) {
		p.note("Before you set junk_to, see docs/postfix.md: a virtual alias would carry +Junk to another site.")
		return nil
	}
	text, err := contribFile("postfix/junk.cf")
	if err != nil {
		return err
	}
	table := strings.Replace(parseSettings(text)[genericMaps], `example\.org`, p.domainPattern(), 1)
	w.junkTable = strings.Join(slices.DeleteFunc([]string{table, w.pf.asWritten(genericMaps)}, func(s string) bool { return s == "" }), ",\n    ")
	for _, name := range w.pf.filterTransports() {
		if _, overridden := w.pf.overrides[name+"/unix/"+genericMaps]; !overridden {
			w.keep(name, genericMaps)
		}
	}
	p.note("%s takes the tag +Junk off mail that an alias sends to another site. If you add a domain that Postfix delivers to by SMTP, name it there too.", genericMaps)
	return nil
}

// domainPattern matches the domains that may have mailboxes, as far as they are spelt out.
func (p *Plan) domainPattern() string {
	entries := slices.Clone(p.referredMailboxDomains)
	for _, g := range p.domains {
		if g.Source != "virtual_alias_domains" {
			entries = append(entries, g.Entries...)
		}
	}
	var patterns []string
	for _, entry := range distinct(entries) {
		switch {
		case strings.Contains(entry, ":"): // a reference
		case entry[0] == '.':
			patterns = append(patterns, ".+"+regexp.QuoteMeta(entry))
		default:
			patterns = append(patterns, regexp.QuoteMeta(entry))
		}
	}
	if len(patterns) == 0 {
		return "localhost"
	}
	return strings.Join(patterns, "|")
}

func (pf *postfix) isAtLeast(major, minor int) bool {
	version := make([]int, 2)
	_, err := fmt.Sscanf(pf.main["mail_version"], "%d.%d", &version[0], &version[1])
	return err == nil && slices.Compare(version, []int{major, minor}) >= 0
}
