package postfwd

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/postern/postern/internal/conf/textfile"
)

// listForm is file:PATH or table:PATH. With an "l" in front, postfwd follows the file's changes.
var listForm = regexp.MustCompile(`(?i)^([cl]?)(file|table):(.+)$`)

// list is a file of values.
type list struct {
	path    string
	entries []string // with those of the files that it names
	live    bool
	// source names the file to Postern, or is "" if Postern would read other entries in it.
	source string
}

func (l *list) all(fits func(string) bool) bool {
	return l.source != "" && !slices.ContainsFunc(l.entries, func(text string) bool { return !fits(text) })
}

var lastColumn = regexp.MustCompile(`\s+\S+$`)

// readList takes the paths of the files that are being read, since they may name each other.
func (im *importer) readList(written string, within []string) (*list, error) {
	if known := im.lists[written]; known != nil {
		return known, nil
	}
	form := listForm.FindStringSubmatch(written)
	l := &list{path: im.resolve(form[3]), live: strings.EqualFold(form[1], "l")}
	if slices.Contains(within, l.path) {
		return nil, fmt.Errorf("%s names itself", l.path)
	}
	text, err := textfile.ReadForeign(l.path)
	if err != nil {
		return nil, fmt.Errorf("its list cannot be read: %w", err)
	}
	isTable, usable := strings.EqualFold(form[2], "table"), !strings.Contains(text, "\ufffd")
	keys, results := map[string]bool{}, map[string]bool{}
	for line := range strings.Lines(text) {
		content, _, commented := strings.Cut(strings.TrimSuffix(line, "\n"), "#")
		entry := strings.TrimSpace(content)
		if entry == "" {
			continue
		}
		usable = usable && (!commented || strings.TrimRight(content, " \t") != content)
		if isTable {
			// As in postfwd, only the last word goes, and not even that if a space follows it.
			entry = strings.TrimSpace(lastColumn.ReplaceAllString(content, ""))
			result, flush := strings.CutPrefix(content, entry)
			usable = usable && flush && strings.TrimSpace(result) != "" && !keys[strings.ToLower(entry)]
			keys[strings.ToLower(entry)], results[strings.TrimSpace(result)] = true, true
		}
		if !listForm.MatchString(entry) {
			l.entries = append(l.entries, entry)
			continue
		}
		inner, err := im.readList(entry, append(within, l.path))
		if err != nil {
			return nil, err
		}
		if len(l.entries)+len(inner.entries) > mostNested {
			return nil, fmt.Errorf("the files that %s names have too many entries to copy", l.path)
		}
		l.entries, l.live, usable = append(l.entries, inner.entries...), l.live || inner.live, false
	}
	switch {
	case usable && !isTable:
		l.source = "file:" + l.path
	case usable && len(results) <= 1: // Postern refuses a table that mixes OK with REJECT
		l.source = "texthash:" + l.path
	}
	im.lists[written] = l
	return l, nil
}

// A condition has room for only so many entries.
const (
	mostCopied = 1000
	mostNested = 10 * mostCopied
)

// spread puts the entries of each list in the place of its name, unless keep can use the file where it is.
func (p *pass) spread(values []value, keep func(operator, *list) bool) ([]value, error) {
	var spread []value
	for _, v := range values {
		if !listForm.MatchString(v.text) {
			spread = append(spread, v)
			continue
		}
		l, err := p.readList(v.text, nil)
		switch {
		case err != nil:
			return nil, err
		case keep != nil && keep(v.op, l):
			continue
		case len(spread)+len(l.entries) > mostCopied:
			return nil, fmt.Errorf("%s would not mean the same as a list of Postern's, and has more than %d entries to copy; see docs/lists.md", l.path, mostCopied)
		case l.live:
			p.rule.differs("The entries of %s are copied into the policy, since Postern would not read them as postfwd does. A change to that file no longer counts.", l.path)
		default:
			p.remark("The entries of %s are copied into the policy, since Postern would not read them as postfwd does.", l.path)
		}
		for _, entry := range l.entries {
			spread = append(spread, value{v.op, entry})
		}
	}
	return spread, nil
}
