package bootstrap

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/postern/postern/internal/conf/textfile"
)

// pattern is one entry of a Postfix list of domains or networks, in which the
// first entry that matches decides.
type pattern struct {
	text    string
	negated bool
	origin  string // the file or table that it was read from, if any
	isKey   bool   // of an indexed table, where it matches only itself
	err     error  // text names a file or table that could not be read
}

// maxNesting stops a file that names itself.
const maxNesting = 10

// indexed are the table types that postmap can list.
var indexed = []string{"btree", "cdb", "dbm", "hash", "inline", "lmdb", "sdbm", "texthash"}

// patterns expands a list's files and tables in place.
func (pf *postfix) patterns(value string) []pattern { return pf.expand(value, pattern{}, 0) }

func (pf *postfix) expand(value string, within pattern, depth int) []pattern {
	var all []pattern
	for _, word := range splitList(value) {
		if word[0] == '#' {
			break
		}
		p := pattern{text: strings.TrimLeft(word, "!"), origin: within.origin}
		p.negated = within.negated != ((len(word)-len(p.text))%2 == 1)
		var inner []pattern
		switch {
		case strings.HasPrefix(p.text, "/"):
			inner, p.err = pf.expandFile(p, depth)
		case strings.Contains(p.text, ":") && !strings.HasPrefix(p.text, "["):
			inner, p.err = pf.expandTable(p)
		default:
			inner = []pattern{p}
		}
		if p.err != nil {
			inner = []pattern{p}
		}
		all = append(all, inner...)
	}
	return all
}

func (pf *postfix) expandFile(file pattern, depth int) ([]pattern, error) {
	if depth == maxNesting {
		return nil, errors.New("the files name each other in a loop")
	}
	lines, err := readLines(file.text)
	var all []pattern
	for _, line := range lines {
		all = append(all, pf.expand(line, pattern{negated: file.negated, origin: file.text}, depth+1)...)
	}
	return all, err
}

func (pf *postfix) expandTable(table pattern) ([]pattern, error) {
	name := strings.TrimPrefix(table.text, "proxy:")
	kind, path, _ := strings.Cut(name, ":")
	var keys []string
	var err error
	switch {
	case kind == "cidr":
		keys, err = cidrKeys(path)
	case slices.Contains(indexed, kind):
		keys, err = pf.keys(name)
	default:
		err = fmt.Errorf("a table of type %s cannot be listed", kind)
	}
	var all []pattern
	for _, key := range keys {
		all = append(all, pattern{text: key, negated: table.negated, origin: table.text, isKey: kind != "cidr"})
	}
	return all, err
}

// cidrKeys leaves out the results: in a list, any result is a match, even REJECT.
func cidrKeys(path string) ([]string, error) {
	lines, err := readLines(path)
	var keys []string
	for _, line := range lines {
		if line[0] == ' ' || line[0] == '\t' {
			continue // more of the result
		}
		key := strings.Fields(line)[0]
		if key[0] == '!' || strings.EqualFold(key, "if") {
			return nil, fmt.Errorf("its line %q is a condition", line)
		}
		keys = append(keys, key)
	}
	return keys, err
}

// readLines passes over empty lines and comments.
func readLines(path string) ([]string, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	text, err := textfile.Decode(data)
	return slices.DeleteFunc(strings.Split(text, "\n"), func(line string) bool {
		line = strings.TrimSpace(line)
		return line == "" || line[0] == '#'
	}), err
}

// noteCopy warns that the policy will not follow a file or table as Postfix does.
func (p *Plan) noteCopy(setting string, from pattern, key string) {
	if from.origin != "" && !strings.HasPrefix(from.origin, "inline:") {
		p.note("%s: %s was copied as it is today. What you add to it must be added to %s too.", setting, from.origin, key)
	}
}
