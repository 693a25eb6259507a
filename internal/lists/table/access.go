package table

import (
	"fmt"
	"slices"
	"strings"

	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/lists/source"
)

// accessNotes is what a file in the form of Postfix's access(5) says besides its
// keys, all of which Postern ignores.
type accessNotes struct {
	path    string       // of a file that is a Table, which keeps its own actions
	actions []accessLine // the first line with each action
	text    accessLine   // the first with a text for the client
	domains []accessLine // all that name a domain
}

type accessLine struct {
	pos  tomlfile.Pos
	word string
}

func (n *accessNotes) note(pos tomlfile.Pos, item entry, action, rest string) {
	action = strings.ToUpper(action)
	if !slices.ContainsFunc(n.actions, func(l accessLine) bool { return l.word == action }) {
		n.actions = append(n.actions, accessLine{pos, action})
	}
	if text, _ := cutField(rest, isBlank); text != "" && n.text.word == "" && verdictOf(action) == refuses && action != "DISCARD" {
		n.text = accessLine{pos, action}
	}
	if item.form == formDomain {
		n.domains = append(n.domains, accessLine{pos, item.key})
	}
}

// settle keeps only the first domain whose subdomains are not listed too.
func (n *accessNotes) settle(e *entries) {
	all := n.domains
	n.domains = nil
	for _, l := range all {
		if _, listed := e.find(candidate{form: formSubdomains, rest: "." + l.word}); !listed {
			n.domains = []accessLine{{l.pos, strings.Clone(l.word)}}
			return
		}
	}
}

// RuleEffect is what a rule does to the entries of its lists.
type RuleEffect struct {
	At tomlfile.Pos
	// Action is a reply code such as "550", or else the name of the rule's action.
	Action   string
	HasReply bool
}

// matches reports whether the rule does what an action of access(5) stands for.
func (r RuleEffect) matches(action string) bool {
	switch {
	case verdictOf(action) == permits:
		return r.Action == "accept"
	case action == "REJECT":
		return strings.HasPrefix(r.Action, "5")
	case action == "DEFER":
		return strings.HasPrefix(r.Action, "4")
	default:
		return strings.EqualFold(r.Action, action)
	}
}

// CompareAccess warns of each way in which the access files in a rule's list do
// something else under that rule than they do in Postfix. Ask once it is loaded.
func (l *Library) CompareAccess(list tomlfile.List, rule RuleEffect, warnings *tomlfile.Problems) {
	l.mu.Lock()
	defer l.mu.Unlock()
	does := fmt.Sprintf("has the action %q", rule.Action)
	if isReplyCode(rule.Action) {
		does = "answers " + rule.Action
	}
	for _, item := range list {
		e := l.entriesOf(item)
		notes := e.notes
		advice := "give the lines with %s a file and a rule of their own, or name the file as access:FILE"
		if table, ok := e.table.(source.Written); ok {
			notes = reviewTable(table, item, e.notes.path, l.purposeOf(item), warnings)
			advice = "give the lines with %s a file and a rule of their own, or tell them apart with lookup()"
		}
		for _, line := range notes.actions {
			if !rule.matches(line.word) {
				warnings.Addf(line.pos, "this line says %s, but the rule at %s %s for every entry; %s", line.word, rule.At, does, fmt.Sprintf(advice, line.word))
			}
		}
		if line := notes.text; line.word != "" && isReplyCode(rule.Action) && !rule.HasReply {
			warnings.Addf(line.pos, "the text after %s is not sent; give the rule at %s a reply", line.word, rule.At)
		}
		for _, line := range notes.domains {
			warnings.Addf(line.pos, "%s does not match its subdomains, as it does in Postfix's access tables; write %s to match as Postfix does", quote(line.word), quote("access:"+line.pos.File))
		}
	}
}

// reviewTable warns of lines that can have no effect, and gives the notes for
// those that count under a rule of this purpose.
func reviewTable(table source.Written, item tomlfile.Entry, path string, purpose verdict, warnings *tomlfile.Problems) accessNotes {
	var notes accessNotes
	results := table.Results()
	// Where no line has an action, the results are only there to fill the column.
	hasActions := slices.ContainsFunc(results, func(l source.Line) bool { return verdictOfResult(l.Text) != noVerdict })
	for _, line := range results {
		action, rest := cutField(line.Text, isBlank)
		if hasActions && action != "" && counts(line.Text, purpose) && len(notes.actions) < maxProblems {
			notes.note(tomlfile.Pos{File: path, Line: line.Number}, entry{}, action, rest)
		}
	}
	if len(results) > 0 && !slices.ContainsFunc(results, func(l source.Line) bool { return counts(l.Text, purpose) }) {
		warnings.Addf(item.Pos, "%s lists nothing for this rule: each of its lines is an exception, since it has another action, such as %s", item.Text, quote(results[0].Text))
	}
	if access, ok := table.(*source.AccessTable); ok {
		for _, line := range access.Unreachable[:min(len(access.Unreachable), maxProblems)] {
			warnings.Addf(tomlfile.Pos{File: path, Line: line.Number}, "%s", line.Text)
		}
	}
	return notes
}

// entriesOf is empty for a literal, and for a source that is not loaded.
func (l *Library) entriesOf(item tomlfile.Entry) *entries {
	if !l.NamesSource(item) {
		return new(entries)
	}
	if f := l.feedOf(item, kindMixed); f != nil && f.inForce() != nil {
		return f.inForce()
	}
	return new(entries)
}
