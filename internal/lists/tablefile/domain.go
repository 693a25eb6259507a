package tablefile

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/text/cases"
)

const (
	// rereadAfter keeps the files behind a domain list as current as the table is.
	rereadAfter = 3 * time.Second
	maxNesting  = 10
)

// textTables are built from a text file of the same name, which is read instead.
var textTables = []string{"hash", "btree", "lmdb", "cdb", "dbm", "texthash"}

// domainList is the setting "domain": names, files of names and tables, each of
// which "!" may negate. The first to match decides.
type domainList struct {
	items []string

	mu     sync.Mutex
	read   time.Time
	listed map[string]bool
	err    error
}

func (f *File) domainList() *domainList {
	items := f.List("domain", "")
	if len(items) == 0 {
		return nil
	}
	d := &domainList{items: items}
	_, err := d.has("")
	if err != nil {
		f.Failf("domain", "%v", err)
	}
	return d
}

func (d *domainList) has(domain string) (bool, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if time.Since(d.read) > rereadAfter {
		d.read, d.listed = time.Now(), map[string]bool{}
		d.err = d.addAll(d.items, true, 0)
	}
	return d.listed[domain], d.err
}

func (d *domainList) addAll(items []string, listed bool, depth int) error {
	for _, item := range items {
		name := strings.TrimLeft(item, "!")
		err := d.add(name, listed == ((len(item)-len(name))%2 == 0), depth)
		if err != nil {
			return err
		}
	}
	return nil
}

func (d *domainList) add(item string, listed bool, depth int) error {
	kind, path, isTable := strings.Cut(strings.TrimPrefix(item, "proxy:"), ":")
	switch {
	case depth > maxNesting:
		return fmt.Errorf("the files of domains name each other without end, at %s", item)
	case strings.HasPrefix(item, "/"):
		lines, err := readLines(item)
		if err != nil {
			return err
		}
		return d.addAll(splitList(strings.Join(lines, " ")), listed, depth+1)
	case !isTable || strings.HasPrefix(item, "["):
		d.addName(item, listed)
		return nil
	case !slices.Contains(textTables, kind):
		return fmt.Errorf("a %s: table cannot stand here; give names, a file of names, or a table that is built from a text file", kind)
	}
	lines, err := readLines(path)
	for _, line := range lines {
		if end := strings.IndexAny(line, blanks); end > 0 {
			d.addName(line[:end], listed)
		}
	}
	return err
}

func (d *domainList) addName(name string, listed bool) {
	name = Fold(name)
	if _, decided := d.listed[name]; !decided {
		d.listed[name] = listed
	}
}

// readLines leaves out comments.
func readLines(path string) ([]string, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	text, err := Decode(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	lines := strings.Split(text, "\n")
	for i := range lines {
		lines[i], _, _ = strings.Cut(lines[i], "#")
	}
	return lines, nil
}

// Fold spells a key as Postfix does before it asks a table.
func Fold(key string) string {
	if strings.ContainsFunc(key, func(r rune) bool { return r >= 0x80 }) {
		return cases.Fold().String(key)
	}
	return strings.ToLower(key)
}
