package bootstrap

import (
	"slices"
	"strings"

	"github.com/postern/postern/internal/mail/address"
)

const loginMaps = "smtpd_sender_login_maps"

// accounts is what the policy's [accounts] section takes from Postfix.
type accounts struct {
	Owners, UnixDomains []string
}

// readAccounts meets no obstacle, since the rules that ask owns() have a shadow mode of their own.
func (p *Plan) readAccounts(pf *postfix) {
	for _, table := range pf.patterns(p.chooseLoginMaps(pf)) {
		source, err := pf.ownersReference(table)
		if err == nil {
			err = p.refer("accounts.owners", source)
		}
		if err != nil {
			p.note("%s: %s was left out of accounts.owners: %v. Until its entries are in a table there, "+
				"keep the rules that ask owns() in shadow.", loginMaps, table.text, err)
			continue
		}
		p.accounts.Owners = append(p.accounts.Owners, source)
	}
	if len(p.accounts.Owners) > 0 || slices.ContainsFunc(pf.services, service.hasLogins) {
		p.accounts.UnixDomains = p.unixDomains(pf)
	}
}

// chooseLoginMaps also looks in master.cf, where many set the tables for submission alone.
func (p *Plan) chooseLoginMaps(pf *postfix) string {
	chosen := ""
	for _, s := range pf.services {
		switch own := strings.Join(s.list(loginMaps), " "); {
		case !s.hasLogins() || own == "" || own == chosen:
		case chosen == "":
			chosen = own
		default:
			p.note("%s in master.cf has other %s than accounts.owners, which is one list for all ports.", s.name, loginMaps)
		}
	}
	if chosen == "" {
		return pf.main[loginMaps]
	}
	return chosen
}

func (pf *postfix) ownersReference(table pattern) (string, error) {
	kind, _ := splitSource(table.text)
	if slices.Contains(serverTables, kind) || slices.Contains(patternTables, kind) {
		return tableReference(table.text)
	}
	return pf.textReference(table)
}

// unixDomains are those for which Postfix looks a sender up by its name alone.
func (p *Plan) unixDomains(pf *postfix) []string {
	var domains []string
	origin := pf.main["myorigin"]
	if strings.HasPrefix(origin, "/") { // Debian's Postfix takes the name from that file
		lines, _ := readLines(origin) // without it, mydestination is all that is known
		origin = strings.TrimSpace(append(lines, "")[0])
	}
	if address.ValidDomain(origin) {
		domains = append(domains, address.Domain(origin))
	}
	for _, g := range p.domains {
		if g.Source == "mydestination" {
			domains = append(domains, g.Entries...)
		}
	}
	return distinct(domains)
}
