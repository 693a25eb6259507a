package source

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
)

// Regexp is the type regexp:FILE, which is Postfix's regexp_table(5): POSIX
// expressions, with the additions of the GNU C library.
func Regexp(dir string) Type {
	return patternFile("regexp:", dir, flavour{flags: "imx", defaults: "ix", compile: compilePOSIX})
}

var errBackReference = errors.New("there are no back-references in Postern")

func compilePOSIX(pattern string, on func(rune) bool) (*regexp.Regexp, error) {
	t := posix{pieces: posixPiece.FindAllString(pattern, -1), basic: !on('x'), anyCase: on('i'), operand: -1}
	for len(t.pieces) > 0 {
		if err := t.translate(t.next()); err != nil {
			return nil, err
		}
	}
	if len(t.groups) > 0 {
		return nil, errors.New("a ( is not closed")
	}
	flags := goFlags("im", on)
	if !on('m') {
		flags += "(?s)"
	}
	compiled, err := regexp.Compile(flags + t.out)
	if err == nil {
		compiled.Longest()
	}
	return compiled, err
}

// posixPiece finds an escape, a bracket expression or one character.
var posixPiece = regexp.MustCompile(`(?s)\\.|\[\^?\]?(?:\[:\w*:\]|\[\..\.\]|\[=.=\]|[^\]])*\]|.`)

// posix rewrites an expression in Go's syntax. Much that the two share in looks
// differs in meaning: "[\.]" holds a backslash, and "a+?" is "(a+)?".
type posix struct {
	pieces         []string // that are yet to be read
	basic, anyCase bool

	out     string
	operand int   // where in out the thing begins that can be repeated, or -1
	groups  []int // where each open group begins
}

// next spells a piece as an extended expression would.
func (t *posix) next() string {
	piece := t.pieces[0]
	t.pieces = t.pieces[1:]
	if !t.basic {
		return piece
	}
	const swapped = "(){}|+?"
	atStart := t.out == "" || t.operand < 0 && strings.ContainsAny(t.out[len(t.out)-1:], "(|")
	atEnd := len(t.pieces) == 0 || t.pieces[0] == `\)` || t.pieces[0] == `\|`
	switch {
	case len(piece) == 2 && piece[0] == '\\' && strings.Contains(swapped, piece[1:]):
		return piece[1:]
	case len(piece) == 1 && strings.Contains(swapped, piece), piece == "^" && !atStart, piece == "$" && !atEnd, piece == "*" && t.operand < 0:
		return `\` + piece
	default:
		return piece
	}
}

func (t *posix) translate(piece string) error {
	switch {
	case piece == "*", piece == "+", piece == "?":
		return t.repeat(piece)
	case piece == "{":
		return t.interval()
	case piece == "(":
		t.groups = append(t.groups, len(t.out))
		t.operator(piece)
	case piece == ")" && len(t.groups) > 0:
		last := len(t.groups) - 1
		t.out, t.operand, t.groups = t.out+piece, t.groups[last], t.groups[:last]
	case piece == "|", piece == "^", piece == "$":
		t.operator(piece)
	case piece == ".":
		t.atom(piece)
	case piece[0] == '[':
		return t.bracket(piece)
	case piece[0] == '\\':
		return t.escape(piece[1:])
	default:
		t.atom(regexp.QuoteMeta(piece))
	}
	return nil
}

func (t *posix) atom(text string)     { t.out, t.operand = t.out+text, len(t.out) }
func (t *posix) operator(text string) { t.out, t.operand = t.out+text, -1 }

func (t *posix) repeat(times string) error {
	if t.operand < 0 {
		return fmt.Errorf("there is nothing before %s to repeat; for Perl's syntax, name the file as pcre:FILE", times)
	}
	t.out = t.out[:t.operand] + "(?:" + t.out[t.operand:] + ")" + times
	return nil
}

var posixInterval = regexp.MustCompile(`^(\d+|\d*,\d*)\}$`)

func (t *posix) interval() error {
	var text string
	for len(t.pieces) > 0 && !strings.HasSuffix(text, "}") {
		text += t.next()
	}
	if !posixInterval.MatchString(text) {
		return errors.New("a { must begin a count such as {2} or {2,5}")
	}
	if text[0] == ',' {
		text = "0" + text
	}
	return t.repeat("{" + text)
}

func (t *posix) escape(char string) error {
	switch {
	case char == "":
		return errors.New("it ends in a backslash")
	case char == "w", char == "W":
		t.atom(`\` + char)
	case char == "s", char == "S":
		t.atom(pcreEscapes[`\`+char])
	case char == "b", char == "B":
		t.operator(`\` + char)
	case char == "`":
		t.operator(`\A`)
	case char == "'":
		t.operator(`\z`)
	case char == "<", char == ">":
		return fmt.Errorf(`there is no \%s in Postern; write \b for the edge of a word, or %[1]s alone for that character`, char)
	case isDigit(char[0]):
		return errBackReference
	case isAlphanumeric(char[0]): // Postfix takes it for the letter, or for nothing
		return fmt.Errorf(`POSIX has no \%s; write a class such as [0-9], or name the file as pcre:FILE`, char)
	default:
		t.atom(regexp.QuoteMeta(char))
	}
	return nil
}

// bracketItem finds a named class, or a character with or without a range's end.
var bracketItem = regexp.MustCompile(`(?s)(\[:\w*:\])|(?:\[[.=](.)[.=]\]|(.))(?:-(?:\[\.(.)\.\]|(.)))?`)

func (t *posix) bracket(piece string) error {
	items, negated := strings.CutPrefix(strings.TrimSuffix(piece[1:], "]"), "^")
	if items == "" {
		return errors.New("a [ is not closed")
	}
	class := "["
	if negated {
		class += "^"
	}
	for _, item := range bracketItem.FindAllStringSubmatch(items, -1) {
		named, from, to := item[1], item[2]+item[3], item[4]+item[5]
		switch {
		case named != "":
			class += named
		case to == "":
			class += t.inClass(from)
		default:
			class += t.inClass(from) + "-" + t.inClass(to)
		}
	}
	t.atom(class + "]")
	return nil
}

// inClass spells a character so that it is no operator. To ignore case, the C
// library reads the pattern in capitals, so "[A-z]" holds only letters.
func (t *posix) inClass(char string) string {
	r := []rune(char)[0]
	if t.anyCase && 'a' <= r && r <= 'z' {
		r -= 'a' - 'A'
	}
	if isAlphanumeric(byte(r)) {
		return string(r)
	}
	return fmt.Sprintf(`\x%02x`, r)
}
