// Package authimport turns the configuration of policyd-spf or OpenDMARC into a policy.
//
// It follows what those programs do, defaults included, where that is not what
// their manuals say. The policy has no accept rule and no section that a site is
// sure to have, so that it can be included in another.
package authimport

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/postern/postern/internal/conf/textfile"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/inspect/tomltext"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/safetext"
)

// Policy is what an import has made.
type Policy struct {
	// Differences are the lines and defaults that are not carried over exactly.
	Differences []tomlfile.Problem

	notes []string // what holds of any import, or surprises but is exact
	keys  []string // lines of TOML, with dotted keys
	rules []rule
}

type rule struct {
	name          string
	when          []string // all must hold
	action, reply string
	ignoresFaults bool
	shadow        bool
}

// line is a name and a value, as a file has them or as a default stands for them.
type line struct {
	name, value string
	text        string       // as it was written; "" for a default
	at          tomlfile.Pos // a default has only the file
}

func (l line) given() bool { return l.text != "" }

// readLines gives the lines that have more than a comment, as yet unparsed.
func readLines(path string) ([]line, error) {
	text, err := textfile.ReadForeign(path)
	var lines []line
	for i, whole := range strings.Split(text, "\n") {
		content, _, _ := strings.Cut(whole, "#")
		if content = strings.TrimSpace(content); content != "" {
			lines = append(lines, line{text: content, at: tomlfile.Pos{File: path, Line: i + 1}})
		}
	}
	return lines, err
}

func (p *Policy) differs(l line, why string, args ...any) {
	quoted := cmp.Or(l.text, "the default of "+l.name)
	p.Differences = append(p.Differences, tomlfile.Problem{Pos: l.at, Text: quoted + ": " + fmt.Sprintf(why, args...)})
}

func (p *Policy) note(text string, args ...any) {
	p.notes = append(p.notes, fmt.Sprintf(text, args...))
}

func (p *Policy) set(key, value string) { p.keys = append(p.keys, key+" = "+value) }

// addResultsHeader takes the line that gives the authserv-id.
func (p *Policy) addResultsHeader(id line) {
	if id.given() && id.value != "HOSTNAME" {
		p.differs(id, "Postern's authserv-id is its hostname, which is left as it is, since it also names this server in EHLO and elsewhere; "+
			"if the two differ, tell whatever reads Authentication-Results to trust the hostname")
	}
	p.set("message.authentication_results", "true")
}

// exempt defines a condition that holds if one of the tests does, and returns
// what a rule needs in order to leave such mail alone.
func (p *Policy) exempt(name string, tests []string) (when []string) {
	if len(tests) == 0 {
		return nil
	}
	p.set("condition."+name, tomltext.Condition(strings.Join(tests, " ||\n  ")))
	return []string{"!condition." + name}
}

// domainsIn reads a list with commas. policyd-spf keeps the spaces around a name,
// which then matches nothing.
func (p *Policy) domainsIn(l line) (domains []string) {
	for entry := range strings.SplitSeq(l.value, ",") {
		if address.ValidDomain(entry) {
			domains = append(domains, strings.ToLower(entry))
		} else if entry != "" {
			p.differs(l, "%q is left out, since it is not a domain as it stands, and so matched nothing", entry)
		}
	}
	return domains
}

// asReply keeps text from being read as a template.
func asReply(text string) string { return strings.ReplaceAll(safetext.Reply(text), "{", "{{") }

func (p *Policy) Write(w io.Writer) error {
	var out strings.Builder
	for _, text := range p.notes {
		out.WriteString(tomltext.Comment(text))
	}
	if len(p.Differences) > 0 {
		out.WriteString("\n# NOT CARRIED OVER EXACTLY:\n")
	}
	byLine := func(a, b tomlfile.Problem) int {
		return cmp.Or(cmp.Compare(a.Pos.File, b.Pos.File), cmp.Compare(a.Pos.Line, b.Pos.Line), cmp.Compare(a.Text, b.Text))
	}
	for _, difference := range slices.SortedFunc(slices.Values(p.Differences), byLine) {
		fmt.Fprintf(&out, "# %s\n", safetext.Line(difference.String()))
	}
	if len(p.keys) > 0 {
		fmt.Fprintf(&out, "\n%s\n", strings.Join(p.keys, "\n"))
	}
	for _, r := range p.rules {
		fmt.Fprintf(&out, "\n[[rule]]\nname     = %q\nwhen     = %s\naction   = %q\n", r.name, tomltext.Condition(strings.Join(r.when, " && ")), r.action)
		if r.reply != "" {
			fmt.Fprintf(&out, "reply    = %s\n", tomltext.Quote(r.reply))
		}
		if r.ignoresFaults {
			out.WriteString("on_error = \"ignore\"\n")
		}
		if r.shadow {
			out.WriteString("shadow   = true\n")
		}
	}
	_, err := io.WriteString(w, out.String())
	return err
}
