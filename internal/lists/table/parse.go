package table

import (
	"fmt"
	"slices"
	"strings"
	"unicode"

	"github.com/postern/postern/internal/conf/tomlfile"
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

// report returns the problems of src. One without a line is placed at named,
// where the configuration names the source.
func (p *parser) report(src *source, named tomlfile.Pos) []tomlfile.Problem {
	var all []tomlfile.Problem
	for _, problem := range p.problems {
		if problem.line > 0 {
			all = append(all, tomlfile.Problem{Pos: tomlfile.Pos{File: src.path, Line: problem.line}, Text: problem.err.Error()})
		} else {
			all = append(all, tomlfile.Problem{Pos: named, Text: fmt.Sprintf("%s: %v", src.name, problem.err)})
		}
	}
	if p.more > 0 {
		all[len(all)-1].Text += fmt.Sprintf(" (and %d more errors in this list)", p.more)
	}
	return all
}

func (p *parser) add(line int, text string) {
	item, err := parseEntry(p.kind, text)
	if err != nil {
		p.fail(line, err)
		return
	}
	p.entries.add(item)
}

// verdict is the sense of the second column of a Postfix access table.
type verdict int

const (
	noVerdict verdict = iota
	permits
	refuses
)

// readList reads a file with an entry a line. A second column as in Postfix's
// access(5) is allowed and ignored, since the rule that names the file gives the
// action. That is safe only while all of the lines mean the same.
func (p *parser) readList(text string) {
	var first struct {
		verdict verdict
		word    string
		line    int
	}
	number := 0
	for line := range strings.Lines(text) {
		number++
		item, rest := cutField(line, isBlank)
		if item == "" {
			continue
		}
		word, _ := cutField(rest, isBlank)
		switch v := verdictOf(word); {
		case word == "":
		case v == noVerdict:
			p.fail(number, secondColumnError(p.kind, item, word))
			continue
		case first.verdict == noVerdict:
			first.verdict, first.word, first.line = v, word, number
		case v != first.verdict:
			p.fail(number, fmt.Errorf("this line says %s, but line %d says %s: a list has one meaning, so split the file in two", word, first.line, first.word))
		}
		p.add(number, item)
	}
}

func verdictOf(word string) verdict {
	switch strings.ToUpper(word) {
	case "OK", "PERMIT", "RELAY":
		return permits
	case "REJECT", "DEFER", "DISCARD":
		return refuses
	}
	if len(word) == 3 && (word[0] == '4' || word[0] == '5') && strings.Trim(word, "0123456789") == "" {
		return refuses
	}
	return noVerdict
}

func secondColumnError(k kind, item, word string) error {
	if slices.Contains([]string{"DUNNO", "HOLD", "WARN", "INFO", "FILTER", "PREPEND", "REDIRECT", "BCC"}, strings.ToUpper(word)) {
		return fmt.Errorf("%s cannot be carried out: the rule that names a list gives all of its entries one action, so move %s to another list", word, quote(item))
	}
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
