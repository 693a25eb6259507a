// Package tablefile reads the files in which Postfix describes an SQL or LDAP
// table, and holds what these kinds share: the % templates, the domain filter and
// result_format. See pgsql_table(5).
//
// Such a file holds a password, so no error quotes a line of it.
package tablefile

import (
	"bytes"
	"fmt"
	"maps"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/postern/postern/internal/conf/suggest"
	"github.com/postern/postern/internal/conf/textfile"
)

// File is the settings of one table. Reading a setting never fails: the first
// mistake is kept for Err, which is to be called when all have been read.
type File struct {
	dir      string
	settings map[string]*setting
	known    []string // the names that were asked for
	err      error
}

type setting struct {
	value string
	line  int
}

const blanks = " \t\v\f"

var (
	assignment = regexp.MustCompile(`^([\w.-]+)\s*=(.*)$`)
	// Joined to the line above, a password would show up in that setting's errors.
	indentedSecret = regexp.MustCompile(`^\s+(password|bind_pw)\s*=`)
)

// Decode is textfile.Decode, but it also takes a file in Latin-1 and the like, for
// Postfix and MySQL read bytes, and an old comment must not make a table unusable.
func Decode(data []byte) (string, error) {
	text, err := textfile.Decode(data)
	if err != nil && !bytes.Contains(data, []byte{0}) {
		return strings.ReplaceAll(string(data), "\r\n", "\n"), nil
	}
	return text, err
}

// Parse reads main.cf's syntax. Its error is a *textfile.Error.
func Parse(path string, data []byte) (*File, error) {
	text, err := Decode(data)
	if err != nil {
		return nil, err
	}
	f := &File{dir: filepath.Dir(path), settings: map[string]*setting{}}
	var last *setting
	for i, line := range strings.Split(text, "\n") {
		trimmed := strings.TrimLeft(line, blanks)
		parts := assignment.FindStringSubmatch(line)
		switch {
		case trimmed == "" || trimmed[0] == '#':
		case parts != nil:
			last = &setting{parts[2], i + 1}
			f.settings[parts[1]] = last
		case trimmed == line:
			return nil, &textfile.Error{Line: i + 1, Reason: `write "name = value", or indent the line if it continues the one above`}
		case last == nil || indentedSecret.MatchString(line):
			return nil, &textfile.Error{Line: i + 1, Reason: "a setting must start in the first column; an indented line continues the one above"}
		default:
			last.value += line
		}
	}
	return f, nil
}

// Has reports whether the file sets name, even to nothing.
func (f *File) Has(name string) bool {
	f.known = append(f.known, name)
	return f.settings[name] != nil
}

// Ignore accepts settings that cannot change an answer.
func (f *File) Ignore(names ...string) { f.known = append(f.known, names...) }

// Text returns a setting, or the fallback if it is not set.
func (f *File) Text(name, fallback string) string {
	if !f.Has(name) {
		return fallback
	}
	return strings.Trim(f.settings[name].value, blanks)
}

// Required returns a setting that must not be empty.
func (f *File) Required(name string) string {
	value := f.Text(name, "")
	if value == "" {
		f.Failf(name, "it is missing or empty")
	}
	return value
}

// List returns a setting cut at commas and white space.
func (f *File) List(name, fallback string) []string { return splitList(f.Text(name, fallback)) }

func splitList(text string) []string {
	return strings.FieldsFunc(text, func(r rune) bool { return strings.ContainsRune(blanks+",\r\n", r) })
}

// Path returns a setting that names a file, or "". A relative one starts beside
// the table file.
func (f *File) Path(name string) string {
	path := f.Text(name, "")
	if path == "" || filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(f.dir, path)
}

// Number returns a setting that is a whole number, and not negative.
func (f *File) Number(name string, fallback int) int {
	n, err := strconv.ParseUint(f.Text(name, strconv.Itoa(fallback)), 10, 31)
	if err != nil {
		f.Failf(name, "write a whole number")
	}
	return int(n)
}

// Choice returns a setting in lower case, which must be the fallback or one of the others.
func (f *File) Choice(name, fallback string, others ...string) string {
	value := strings.ToLower(f.Text(name, fallback))
	if value != fallback && !slices.Contains(others, value) {
		f.Failf(name, "write %s or %s", strings.Join(others, ", "), fallback)
	}
	return value
}

// IsOn returns a setting that is yes or no, and no unless it is set.
func (f *File) IsOn(name string) bool { return f.Choice(name, "no", "yes") == "yes" }

// Failf notes a mistake in a setting.
func (f *File) Failf(name, format string, args ...any) {
	if f.err != nil {
		return
	}
	f.err = fmt.Errorf("%s: %s", name, fmt.Sprintf(format, args...))
	if s := f.settings[name]; s != nil {
		f.err = &textfile.Error{Line: s.line, Reason: f.err.Error()}
	}
}

// Err returns the first setting that nothing has read, or else the first mistake.
// A misspelt name comes first because it may be why another is missing.
func (f *File) Err() error {
	byLine := func(a, b string) int { return f.settings[a].line - f.settings[b].line }
	for _, name := range slices.SortedFunc(maps.Keys(f.settings), byLine) {
		if !slices.Contains(f.known, name) {
			reason := fmt.Sprintf("%q is not a setting of this kind of table%s", name, suggest.Hint(name, f.known))
			return &textfile.Error{Line: f.settings[name].line, Reason: reason}
		}
	}
	return f.err
}
