package table

import (
	"strings"

	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/lists/source"
	"github.com/postern/postern/internal/mail/address"
)

// readIndexed reads the text of one of Postfix's indexed tables. Its
// keys mean what they do in any list file, and its values may be anything.
func (p *parser) readIndexed(path string, data []byte) error {
	lines, err := source.Lines(data)
	if err != nil {
		return err
	}
	p.entries.ownKind = true
	for _, line := range lines {
		key, value := line.Split()
		if p.kind == kindValues {
			p.addValue(line.Number, key, value)
			continue
		}
		if p.kind == kindDomains {
			// A virtual(5) table has its domains among addresses and users' names.
			if item, err := parseEntry(p.kind, key); err == nil {
				p.entries.add(item)
			}
			continue
		}
		if domain, ok := strings.CutPrefix(key, "@"); ok && address.ValidDomain(domain) && (p.kind == kindAddresses || p.kind == kindMixed) {
			key = domain
		}
		action, rest := cutField(value, isBlank)
		if v := verdictOf(action); (v == marks || v == impedes) && action != strings.ToUpper(action) {
			action = "" // "info" is more likely an alias's target
		}
		p.addWithAction(tomlfile.Pos{File: path, Line: line.Number}, key, action, rest)
	}
	p.entries.notes.settle(p.entries)
	return nil
}
