package table

import (
	"context"
	"regexp"
	"strings"

	"github.com/postern/postern/internal/conf/textfile"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/lists/source"
	"github.com/postern/postern/internal/mail/address"
)

// Aliases are an MTA's own alias tables. They are read as the MTA reads them, and
// so take much that a Map refuses. Package aliases makes sense of their values.
type Aliases struct{ set }

// Aliases loads a list of sources. Where two share a key, the first wins.
func (l *Library) Aliases(list tomlfile.List) *Aliases {
	l.mu.Lock()
	defer l.mu.Unlock()
	a := &Aliases{set{kind: kindAliases}}
	for _, literal := range l.attach(&a.set, a, list, 0) {
		l.problems.Addf(literal.Pos, "%s is not a table: write its kind in front, as in file:/etc/aliases or pgsql:FILE.cf", quote(literal.Text))
	}
	a.rebuild()
	return a
}

// Virtual asks for each key in turn, as for Postfix's virtual(5). A table of
// patterns is shown only the first.
func (a *Aliases) Virtual(ctx context.Context, keys []string) (Row, error) {
	return a.first(ctx, question{whole: keys[0], anyAnswer: true, candidates: func(try func(candidate) bool) {
		for _, key := range keys {
			if !try(candidate{form: formWord, rest: key}) {
				return
			}
		}
	}})
}

// System asks for each name among the lines that a file writes as "name:", in the
// manner of aliases(5).
func (a *Aliases) System(ctx context.Context, names []string) (Row, error) {
	return a.first(ctx, question{candidates: func(try func(candidate) bool) {
		for _, name := range names {
			if !try(candidate{form: formUser, rest: name + ":"}) {
				return
			}
		}
	}})
}

func (a *Aliases) first(ctx context.Context, q question) (Row, error) {
	found, failures := a.live.Load().search(ctx, q)
	if found == nil || len(failures) > 0 {
		return Row{}, firstError(failures)
	}
	if found.table == nil {
		found.value = found.targets[found.number][valueColumn]
	}
	return Row{Found: true, Source: found.name, Key: found.key, Value: found.value}, nil
}

// aliasLine is a key, perhaps a colon, and a value. The colon of a value such as
// :include:FILE is its own.
var aliasLine = regexp.MustCompile(`^((?:"(?:\\.|[^"\\])*"|[^\s:])+)(?:\s+(:\w+:.*)|\s*(:?)\s*(.*))$`)

// strayStart is the indented lines, among comments, that have none before them to continue.
var strayStart = regexp.MustCompile(`^(?:(?:[ \t\v\f#].*)?(?:\n|$))*`)

// readAliases reads a file in the form of virtual(5), aliases(5) or virtusertable.
// Like postalias and postmap, it passes over a line that is no alias.
func (p *parser) readAliases(data []byte) error {
	p.entries.ownKind = true
	text, err := textfile.DecodeForeign(data)
	if err != nil {
		return err
	}
	lines, err := source.Lines([]byte(text[len(strayStart.FindString(text)):]))
	for _, line := range lines {
		if parts := aliasLine.FindStringSubmatch(line.Text); parts != nil {
			p.addAlias(parts[1], parts[3] != "", parts[2]+parts[4])
		}
	}
	return err
}

// addAlias keeps the first of two lines for one key, as postmap and Exim do.
func (p *parser) addAlias(written string, hasColon bool, value string) {
	a := address.Parse(written).Folded()
	if a.Local == anyKey && a.Domain != "" { // Exim's catch-all
		a.Local = ""
	}
	item := entry{form: formWord, key: a.String()}
	if hasColon && a.Domain == "" {
		item = entry{form: formUser, key: item.key + ":"}
	}
	if strings.TrimSpace(value) == "" {
		return
	}
	if _, isNew := p.entries.add(item); isNew {
		p.entries.targets = append(p.entries.targets, []string{valueColumn: value})
	}
}
