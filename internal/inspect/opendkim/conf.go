package opendkim

import (
	"cmp"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/postern/postern/internal/conf/textfile"
	"github.com/postern/postern/internal/conf/tomlfile"
)

// line is a name and a value, of opendkim.conf or of one of its tables.
type line struct {
	name, value string
	at          tomlfile.Pos
}

func readLines(path string) ([]line, error) {
	text, err := textfile.ReadForeign(path)
	if err != nil {
		return nil, err
	}
	var lines []line
	for i, whole := range strings.Split(text, "\n") {
		content, _, _ := strings.Cut(whole, "#")
		if words := strings.Fields(content); len(words) > 0 {
			_, value, _ := strings.Cut(content, words[0])
			lines = append(lines, line{words[0], strings.TrimSpace(value), tomlfile.Pos{File: path, Line: i + 1}})
		}
	}
	return lines, nil
}

// conf is an opendkim.conf, with the files that it includes.
type conf struct {
	path     string
	settings map[string]line // by name, in lower case; the last line wins
}

const maxIncludeDepth = 5

func (c *conf) read(path string, depth int) error {
	lines, err := readLines(path)
	if err != nil {
		return err
	}
	for _, l := range lines {
		switch {
		case !strings.EqualFold(l.name, "Include"):
			c.settings[strings.ToLower(l.name)] = l
		case depth == maxIncludeDepth:
			return fmt.Errorf("%s: Include is nested more than %d deep", l.at, maxIncludeDepth)
		default:
			if err := c.read(l.at.Resolve(l.value), depth+1); err != nil {
				return err
			}
		}
	}
	return nil
}

func (c *conf) get(name string) line { return c.settings[strings.ToLower(name)] }

func (c *conf) has(name string) bool { return c.get(name).value != "" }

func (c *conf) isOn(name string) bool { return strings.IndexAny(c.get(name).value, "TtYy1") == 0 }

// resolve makes a path absolute. Without BaseDirectory, OpenDKIM would start from
// wherever it was run, and the file's own folder is the best guess at that.
func (c *conf) resolve(path string) string {
	if !filepath.IsAbs(path) {
		path = filepath.Join(cmp.Or(c.get("BaseDirectory").value, "."), path)
	}
	return tomlfile.Pos{File: c.path}.Resolve(path)
}

// dataSet is a table: see DATA SETS in opendkim(8).
type dataSet struct {
	rows     []line
	patterns bool // it is a refile:
}

// unreadableKind is the error for a data set in a database. It has only the kind,
// since the rest may hold a password.
type unreadableKind string

func (k unreadableKind) Error() string {
	return "a data set of the kind " + string(k) + ": cannot be read; write it out as a file, and import again"
}

func (c *conf) dataSet(setting line) (dataSet, error) {
	kind, rest, hasKind := strings.Cut(setting.value, ":")
	switch {
	case hasKind && (kind == "file" || kind == "refile"):
	case hasKind && kind == "csl":
		return commaSeparated(rest, setting.at), nil
	case hasKind && !strings.ContainsAny(kind, "=,/"):
		return dataSet{}, unreadableKind(kind)
	case strings.HasSuffix(setting.value, ".db"):
		return dataSet{}, unreadableKind("db")
	case strings.HasPrefix(setting.value, "/"):
		rest = setting.value
	default:
		return commaSeparated(setting.value, setting.at), nil
	}
	rows, err := readLines(c.resolve(rest))
	if err != nil {
		return dataSet{}, fmt.Errorf("%s: %s: %w", setting.at, setting.name, err)
	}
	return dataSet{rows, kind == "refile"}, nil
}

func commaSeparated(text string, at tomlfile.Pos) dataSet {
	var set dataSet
	for item := range strings.SplitSeq(text, ",") {
		if name, value, _ := strings.Cut(strings.TrimSpace(item), "="); name != "" {
			set.rows = append(set.rows, line{name, value, at})
		}
	}
	return set
}
