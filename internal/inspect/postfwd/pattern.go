package postfwd

import (
	"errors"
	"fmt"
	"regexp"
	"regexp/syntax"
	"slices"
	"strconv"
	"strings"
)

// pattern is one of Perl's that means the same to Go. It ignores case, and is not anchored.
type pattern struct {
	*regexp.Regexp
	text string
}

var (
	// misread finds what Go would take, but in another sense: \Q, which Perl does not
	// know in a pattern from a variable, \v, a count such as {,3}, and flags other than i.
	misread = regexp.MustCompile(`\\[Qv]|\{(\s*,\s*\d+\s*|[\d,]*\d[\d,]*\s[\s\d,]*|\s+\d[\s\d,]*)\}|\(\?[a-zA-Z]*[-U]`)
	// lookAround is the usual reason why Go refuses a pattern.
	lookAround = regexp.MustCompile(`\(\?<?[=!]`)
)

func parsePattern(text string) (pattern, error) {
	text = strings.TrimSuffix(strings.TrimPrefix(text, "/"), "/")
	_, err := syntax.Parse(text, syntax.Perl)
	switch {
	case text == "":
		return pattern{}, errors.New("its pattern is empty")
	case !isPlain(text):
		return pattern{}, errNotPlain
	case err != nil && lookAround.MatchString(text):
		return pattern{}, errors.New("there is no lookahead or lookbehind in Postern; join two tests with && instead")
	case err != nil:
		return pattern{}, fmt.Errorf("the pattern cannot be run by Postern: %s", strings.TrimPrefix(err.Error(), "error parsing regexp: "))
	case misread.MatchString(text):
		return pattern{}, fmt.Errorf("%s means something else in Postern's patterns", misread.FindString(text))
	}
	compiled, err := regexp.Compile("(?i)" + text)
	return pattern{compiled, text}, err
}

var errNotPlain = errors.New("it is not plain ASCII: postfwd compares the bytes that were sent, and Postern the letters, with domains in their xn-- form")

func isPlain(text string) bool {
	return !strings.ContainsFunc(text, func(r rune) bool { return r < ' ' || r > '~' })
}

// anyText reports whether the pattern is one of the usual ways to say "not empty".
func (p pattern) anyText() bool {
	return slices.Contains([]string{".", ".+", "^.", "^.+", "^.+$", "(.+)", "^(.+)$"}, p.text)
}

// literal gives a plainer operator and its text, if the pattern is only text and anchors.
func (p pattern) literal() (op, text string, ok bool) {
	tree, _ := syntax.Parse(p.text, syntax.Perl) // parsePattern has tried
	parts := []*syntax.Regexp{tree}
	if tree.Op == syntax.OpConcat {
		parts = tree.Sub
	}
	atStart, atEnd := parts[0].Op == syntax.OpBeginText, parts[len(parts)-1].Op == syntax.OpEndText
	op = "contains"
	switch {
	case atStart && atEnd:
		op, parts = "==", parts[1:len(parts)-1]
	case atStart:
		op, parts = "startsWith", parts[1:]
	case atEnd:
		op, parts = "endsWith", parts[:len(parts)-1]
	}
	if op == "==" && len(parts) == 0 {
		return op, "", true
	}
	if len(parts) != 1 || parts[0].Op != syntax.OpLiteral {
		return "", "", false
	}
	text = string(parts[0].Rune)
	return op, strings.ToLower(text), isPlain(text)
}

// quoted spells the pattern for a fact that is in lower case.
func (p pattern) quoted() string {
	text := p.text
	if needsFolding.MatchString(classEscapes.Replace(text)) {
		text = "(?i)" + text
	}
	if strings.Contains(text, `\`) && !strings.Contains(text, "`") {
		return "`" + text + "`"
	}
	return strconv.Quote(text)
}

var (
	// needsFolding finds whatever could stand for a capital letter.
	needsFolding = regexp.MustCompile(`[A-Z]|\\[0-7xp]|\[:|\[.*[^a-z0-9]-[^\]]|\[.*\d-\D`)
	classEscapes = strings.NewReplacer(`\\`, "", `\S`, "", `\D`, "", `\W`, "", `\B`, "")
)
