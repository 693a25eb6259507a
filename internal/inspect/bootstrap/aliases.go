package bootstrap

import (
	"fmt"
	"os"
	"slices"
	"strings"
)

// readAliases names Postfix's alias tables in the policy, in the order in which it applies them.
func (p *Plan) readAliases(pf *postfix) {
	for _, setting := range []string{"virtual_alias_maps", "alias_maps"} {
		for _, table := range pf.main.list(setting) {
			if table == "nis:mail.aliases" { // Postfix's default, on a machine with or without NIS
				continue
			}
			source, err := aliasReference(table)
			if err == nil {
				err = p.addAliases(source)
			}
			if err != nil {
				p.noteLostAliases(setting+": "+table, err)
			}
		}
	}
	if len(p.aliases) > 0 {
		p.accounts.UnixDomains = p.unixDomains(pf)
	}
}

// aliasReference does not compare an indexed table with its text, as the gate's lists
// must: a difference lasts only until postmap or newaliases has run.
func aliasReference(table string) (string, error) {
	switch kind, path := splitSource(table); {
	case slices.Contains(serverTables, kind), slices.Contains(patternTables, kind):
		return tableReference(table)
	case !slices.Contains(indexed, kind) || !strings.HasPrefix(path, "/"):
		return "", fmt.Errorf("it is of type %s, and not in a file that Postern can read", kind)
	case slices.Contains(textTables, kind):
		return kind + ":" + path, nil
	default:
		return "texthash:" + path, nil
	}
}

// findAliasFiles is for an MTA that cannot be asked where its aliases are.
func (p *Plan) findAliasFiles(usual ...string) {
	var found []os.FileInfo
	for _, path := range usual {
		info, err := os.Stat(path)
		if err != nil || slices.ContainsFunc(found, func(other os.FileInfo) bool { return os.SameFile(info, other) }) {
			continue
		}
		found = append(found, info)
		if err := p.addAliases("file:" + path); err != nil {
			p.noteLostAliases(path, err)
		}
	}
}

func (p *Plan) addAliases(source string) error {
	err := p.refer("forwarding.aliases", source)
	if err == nil && !slices.Contains(p.aliases, source) {
		p.aliases = append(p.aliases, source)
	}
	return err
}

func (p *Plan) noteLostAliases(table string, why error) {
	p.note("%s was left out of forwarding.aliases, so Postern will not know what it forwards: %v.", table, why)
}
