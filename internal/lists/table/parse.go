package table

import (
	"errors"
	"fmt"
	"strings"
	"unicode"

	"github.com/postern/postern/internal/conf/textfile"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/lists/source"
)

// maxProblems is how many errors one source shows. The wrong file named as a
// list would otherwise give one for each of its lines.
const maxProblems = 10

// parser builds the entries of one source, and gathers what is wrong with it.
type parser struct {
	kind     kind
	entries  *entries
	problems []lineProblem
	more     int // problems beyond maxProblems
}

// lineProblem is a fault in a source. Its line is 0 where there is none to name.
type lineProblem struct {
	line int
	err  error
}

func (p *parser) fail(line int, err error) {
	if len(p.problems) == maxProblems {
		p.more++
		return
	}
	p.problems = append(p.problems, lineProblem{line, err})
}

// report returns the problems of f. One without a line is placed where the
// configuration names the source.
func (p *parser) report(f *feed, path string) []tomlfile.Problem {
	var all []tomlfile.Problem
	for _, problem := range p.problems {
		if problem.line > 0 {
			all = append(all, tomlfile.Problem{Pos: tomlfile.Pos{File: path, Line: problem.line}, Text: problem.err.Error()})
		} else {
			all = append(all, tomlfile.Problem{Pos: f.named, Text: fmt.Sprintf("%s: %v", f.name, problem.err)})
		}
	}
	if p.more > 0 {
		all[len(all)-1].Text += fmt.Sprintf(" (and %d more errors in this list)", p.more)
	}
	return all
}

func (p *parser) read(c *source.Copy) {
	var err error
	switch {
	case c.Open != nil:
		p.entries.table, err = c.Open()
		p.entries.notes.path = c.Path
	case c.Rows != nil:
		for key, value := range c.Rows {
			p.readRow(trim(key), value)
		}
	case p.kind == kindAliases:
		err = p.readAliases(c.Text)
	case c.Indexed && p.kind != kindMap:
		err = p.readIndexed(c.Path, c.Text)
	default:
		err = p.readText(c.Path, c.Text)
	}
	if placed, ok := errors.AsType[*textfile.Error](err); ok {
		p.fail(placed.Line, errors.New(placed.Reason))
	} else if err != nil {
		p.fail(0, err)
	}
}

// readRow passes over a comment, which is how a source without lines is emptied.
func (p *parser) readRow(key, value string) {
	switch {
	case strings.HasPrefix(key, "#"):
	case p.kind == kindAliases:
		p.addAlias(key, false, value)
	case p.kind == kindValues:
		p.addValue(0, key, value)
	case p.kind == kindMap:
		targets, _ := splitTargets(value)
		if isDomainLine(key, targets) {
			return
		}
		if _, err := p.entries.addMapping(key, targets); err != nil {
			p.fail(0, err)
		}
	default:
		p.add(0, key)
	}
}

func (p *parser) readText(path string, data []byte) error {
	text, err := textfile.Decode(data)
	if err != nil {
		return err
	}
	if p.kind == kindMap {
		p.readMap(text)
		return nil
	}
	if p.kind == kindValues {
		p.readValues(text)
		return nil
	}
	if p.kind != kindNetworks {
		// Growing by steps would leave several times the list behind as garbage.
		p.entries.keys.reserve(min(strings.Count(text, "\n")+1, len(text)/8), len(text))
	}
	p.readList(path, text)
	return nil
}

func (p *parser) add(line int, text string) entry {
	item, err := parseEntry(p.kind, text)
	if err != nil {
		p.fail(line, err)
	} else {
		p.entries.add(item)
	}
	return item
}

// readList reads a file with an entry a line. A second column as in Postfix's
// access(5) is allowed and ignored, since the rule that names the file gives the
// action. That is safe only while all of the lines mean the same.
func (p *parser) readList(path, text string) {
	number := 0
	for line := range strings.Lines(text) {
		number++
		item, rest := cutField(line, isBlank)
		if item == "" || item[0] == ';' {
			continue
		}
		word, after := cutField(rest, isBlank)
		if strings.HasPrefix(word, ";") && !p.joinsEntries(item, rest) {
			word = "" // a comment, as in Spamhaus's DROP lists
		}
		if word != "" && verdictOf(word) == noVerdict {
			p.fail(number, secondColumnError(p.kind, item, word))
			continue
		}
		p.addWithAction(tomlfile.Pos{File: path, Line: number}, item, word, after)
	}
	p.entries.notes.settle(p.entries)
}

// addWithAction adds a key, and holds its action, if any, against the file's first.
func (p *parser) addWithAction(pos tomlfile.Pos, key, action, rest string) {
	notes := &p.entries.notes
	switch v := verdictOf(action); {
	case v == noVerdict:
		p.add(pos.Line, key)
	case v != permits && v != refuses:
		p.fail(pos.Line, fmt.Errorf("%s cannot be carried out: the rule that names a list gives all of its entries one action, so move %s to another list, or name the file as access:FILE", action, quote(key)))
	default:
		if len(notes.actions) > 0 && verdictOf(notes.actions[0].word) != v {
			first := notes.actions[0]
			p.fail(pos.Line, fmt.Errorf("this line says %s, but line %d says %s: a list has one meaning, so split the file in two, or name it as access:FILE", action, first.pos.Line, first.word))
		}
		notes.note(pos, p.add(pos.Line, key), action, rest)
	}
}

// joinsEntries reports whether the ; that rest begins with stands between two
// like entries. Taken for a comment, the second would be lost without a word.
func (p *parser) joinsEntries(item, rest string) bool {
	next, _ := cutField(rest, func(r rune) bool { return r == ';' || isBlank(r) })
	if !strings.ContainsAny(next, ".:@") {
		return false
	}
	first, _ := parseAs(p.kind, item)
	second, err := parseAs(p.kind, next)
	return err == nil && first.form == second.form
}

func secondColumnError(k kind, item, word string) error {
	if _, err := parseEntry(k, item); err != nil {
		return err
	}
	return fmt.Errorf("%s follows %s: write one entry a line, and # before a comment", quote(word), quote(item))
}

// cutField returns the first field of a line and what follows it. A quoted
// string is not split, and a # where a field would start ends the line.
func cutField(line string, separates func(rune) bool) (field, rest string) {
	line = strings.TrimLeftFunc(line, separates)
	if line == "" || line[0] == '#' {
		return "", ""
	}
	start := 0
	if line[0] == '"' {
		start = quotedLength(line)
	}
	if i := strings.IndexFunc(line[start:], separates); i >= 0 {
		return line[:start+i], line[start+i:]
	}
	return line, ""
}

// isBlank includes the zero-width space of pasted text, and the byte order mark
// that joining two files leaves in the middle.
func isBlank(r rune) bool { return unicode.IsSpace(r) || r == '\u200b' || r == '\ufeff' }

func trim(text string) string { return strings.TrimFunc(text, isBlank) }
