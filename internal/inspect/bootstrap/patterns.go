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
	isKey   bool // of an indexed table, where it matches only itself

	// A source is a file or a table. It has the patterns in it, or why they cannot be listed.
	isSource bool
	inner    []pattern
	err      error
}

// maxNesting stops a file that names itself.
const maxNesting = 10

// indexed are the table types that postmap can list.
var indexed = []string{"btree", "cdb", "dbm", "hash", "inline", "lmdb", "sdbm", "texthash"}

// patterns reads a list, with what its files and tables hold.
func (pf *postfix) patterns(value string) []pattern { return pf.expand(value, false, 0) }

func (pf *postfix) expand(value string, negated bool, depth int) []pattern {
	var all []pattern
	for _, word := range splitList(value) {
		if word[0] == '#' {
			break
		}
		p := pattern{text: strings.TrimLeft(word, "!")}
		p.negated = negated != ((len(word)-len(p.text))%2 == 1)
		switch {
		case strings.HasPrefix(p.text, "/"):
			p.isSource = true
			p.inner, p.err = pf.expandFile(p, depth)
		case strings.Contains(p.text, ":") && !strings.HasPrefix(p.text, "["):
			p.isSource = true
			p.inner, p.err = pf.expandTable(p)
		}
		all = append(all, p)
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
		all = append(all, pf.expand(line, file.negated, depth+1)...)
	}
	return all, err
}

func (pf *postfix) expandTable(table pattern) ([]pattern, error) {
	kind, path := splitSource(table.text)
	var keys []string
	var err error
	switch {
	case kind == "cidr":
		keys, err = cidrKeys(path)
	case slices.Contains(indexed, kind):
		keys, err = pf.keys(kind + ":" + path)
	default:
		err = fmt.Errorf("a table of type %s cannot be listed", kind)
	}
	var all []pattern
	for _, key := range keys {
		all = append(all, pattern{text: key, negated: table.negated, isKey: kind != "cidr"})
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
