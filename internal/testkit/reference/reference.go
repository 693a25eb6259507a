// Package reference keeps docs/reference.md equal to the code. A test in the package
// that owns the keys, the facts or the commands builds their chapters, and Keep
// compares each with the file. Under "make docs", Keep rewrites the chapter instead.
package reference

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"
)

var update = flag.Bool("update-reference", false, "rewrite docs/reference.md")

// Chapter is the text from one heading of the first or second level to the next.
type Chapter struct {
	t       *testing.T
	heading string
	text    strings.Builder
}

// New starts a chapter. The heading includes its # signs.
func New(t *testing.T, heading string) *Chapter { return &Chapter{t: t, heading: heading} }

// Say adds a paragraph or a heading, in Markdown.
func (c *Chapter) Say(format string, args ...any) {
	fmt.Fprintf(&c.text, "\n"+format+"\n", args...)
}

// Table starts a table.
func (c *Chapter) Table(columns ...string) {
	c.text.WriteString("\n")
	c.row(columns)
	c.text.WriteString(strings.Repeat("|---", len(columns)) + "|\n")
}

// Row adds a row, whose last cell must describe its first.
func (c *Chapter) Row(cells ...string) {
	c.t.Helper()
	if !strings.HasSuffix(cells[len(cells)-1], ".") {
		c.t.Errorf("%s: %s needs a description that ends in a full stop", c.heading, cells[0])
	}
	c.row(cells)
}

func (c *Chapter) row(cells []string) {
	for _, cell := range cells {
		c.text.WriteString("| " + strings.ReplaceAll(cell, "|", `\|`) + " ")
	}
	c.text.WriteString("|\n")
}

// Keep fails the test if the file's chapter differs from this one. root leads from
// the test's folder to the top of the repository.
func (c *Chapter) Keep(root string) {
	c.t.Helper()
	path := filepath.Join(root, "docs", "reference.md")
	page, err := os.ReadFile(path)
	if err != nil {
		c.t.Fatal(err)
	}
	before, rest, found := strings.Cut(string(page), c.heading+"\n")
	if !found {
		c.t.Fatalf("docs/reference.md has no heading %q; add it where the chapter belongs, and run make docs", c.heading)
	}
	old, _, _ := strings.Cut(rest, "\n## ")
	switch {
	case old == c.text.String():
	case !*update:
		c.t.Errorf("docs/reference.md is out of date under %q; run make docs", c.heading)
	default:
		if err := os.WriteFile(path, []byte(before+c.heading+"\n"+c.text.String()+rest[len(old):]), 0o644); err != nil {
			c.t.Fatal(err)
		}
	}
}

// Code sets each text as code, with commas between them.
func Code(texts ...string) string {
	if len(texts) == 0 {
		return ""
	}
	return "`" + strings.Join(texts, "`, `") + "`"
}

// Quoted is Code for values that are written in quotes.
func Quoted(values ...string) string {
	var quoted []string
	for _, value := range values {
		quoted = append(quoted, `"`+value+`"`)
	}
	return Code(quoted...)
}

var (
	// A word is a finished link or piece of code, a quotation, or what stands between spaces and punctuation.
	word     = regexp.MustCompile("\\[[^\\]]*\\]\\([^)]*\\)|`[^`]*`" + `|"[^"]*"|\B'[^']*'|[^\s(]\S*[^\s.,;:)]`)
	finished = regexp.MustCompile("^`|" + `\]\(`)
	name     = regexp.MustCompile(`^'[a-z][a-z_ -]*'$`)
	codeLike = regexp.MustCompile(`^["'.-]|--|[_/{*@<=\[$|]|[a-zA-Z]\w*[.:]\w|\.\d+\.\d+\.`)
)

// Prose turns a description, which editors and --help show as plain text, into
// Markdown. It sets as code whatever looks like a key, a value or a path. A name
// that looks like an ordinary word is marked by single quotes, which are dropped.
func Prose(text string) string {
	return word.ReplaceAllStringFunc(text, func(w string) string {
		if name.MatchString(w) {
			return Code(strings.Trim(w, "'"))
		}
		if finished.MatchString(w) || !codeLike.MatchString(w) {
			return w
		}
		return Code(w)
	})
}

// Default fails the test unless the default tag of a section's key gives the value that the code uses.
func Default(t *testing.T, section any, key string, used any) {
	t.Helper()
	for _, f := range reflect.VisibleFields(reflect.TypeOf(section)) {
		if f.Tag.Get("toml") == key && f.Tag.Get("default") == fmt.Sprint(used) {
			return
		}
	}
	t.Errorf("%T: the key %s must have the tag default:\"%v\"; then run make docs", section, key, used)
}

// Guide links to a page of the manual, which may have an anchor.
func Guide(page string) string {
	name, _, _ := strings.Cut(page, "#")
	return fmt.Sprintf("See [%s](%s).", name, page)
}
