// Package postfwd turns a rule set of postfwd 1.35 into a policy.
//
// postfwd runs its rules as a program, with jumps and variables, each time that
// Postfix asks it. Postern walks one list of rules that change no facts. So the
// importer runs the program once for all mail: whatever depends on the mail
// becomes a condition. A rule that jumps, or ends the program without refusing,
// becomes a condition that the rules it skips must fail. A variable or a score
// becomes a sum of the conditions under which it was changed.
//
// The meaning is that of postfwd's source, also where its manual says otherwise.
package postfwd

import (
	"fmt"
	"path/filepath"
	"slices"

	"github.com/postern/postern/internal/conf/textfile"
	"github.com/postern/postern/internal/conf/tomlfile"
)

// Policy is what a rule set comes to.
type Policy struct {
	// Differences are the rules that are not carried over exactly, each with its first reason.
	Differences []tomlfile.Problem

	path   string
	notes  map[note]bool
	names  *names
	blocks []*block
}

// Import reads a rule set and the lists that it names.
func Import(path string) (*Policy, error) {
	text, err := textfile.ReadForeign(path)
	if err != nil {
		return nil, err
	}
	rules := parseRules(text)
	if !slices.ContainsFunc(rules, func(r *rule) bool { return r.action != "" }) {
		return nil, fmt.Errorf("%s has no postfwd rule; one looks like id=NAME; sender==ann@example.org; action=REJECT", path)
	}
	p := &Policy{path: path, notes: map[note]bool{}, names: newNames()}
	newImporter(p, rules).run()
	for _, r := range rules {
		if len(r.differences) > 0 {
			p.Differences = append(p.Differences, tomlfile.Problem{Pos: tomlfile.Pos{File: path, Line: r.line}, Text: r.differences[0]})
		}
	}
	return p, nil
}

// resolve makes a list's path absolute. postfwd would start from wherever it was
// run, and the rule set's own folder is the best guess at that.
func (p *Policy) resolve(path string) string {
	return filepath.Clean(tomlfile.Pos{File: p.path}.Resolve(path))
}
