package source

import (
	"errors"
	"regexp"
	"regexp/syntax"
	"strings"
)

// PCRE is the type pcre:FILE, which is Postfix's pcre_table(5) as far as Go's
// regexp goes. The flag E is about a key that ends in a line break, as none does.
func PCRE(dir string) Type {
	return patternFile("pcre:", dir, flavour{flags: "imsxAEUX", defaults: "is", compile: compilePCRE})
}

// pcrePiece finds what must be taken whole: quoted text, an escape, a class, a
// comment or one character.
var pcrePiece = regexp.MustCompile(`(?s)\\Q.*?(?:\\E|$)|\\.|\[\^?\]?(?:\[:\^?\w+:\]|\\.|[^\]])*\]|\(\?#[^)]*\)|.`)

// pcreEscapes are those that Go lacks, or gives another meaning.
var (
	pcreEscapes = map[string]string{
		`\e`: `\x1b`, `\h`: `[\t \xa0]`, `\H`: `[^\t \xa0]`, `\v`: `[\n-\r\x85]`, `\V`: `[^\n-\r\x85]`,
		`\s`: `[[:space:]]`, `\S`: `[[:^space:]]`, `\N`: `[^\n]`, `\Z`: `\z`,
	}
	pcreClassEscapes = strings.NewReplacer(`\\`, `\\`, `\e`, `\x1b`, `\h`, `\t \xa0`, `\v`, `\n-\r\x85`, `\s`, `[:space:]`, `\S`, `[:^space:]`)
)

func compilePCRE(pattern string, on func(rune) bool) (*regexp.Regexp, error) {
	var text string
	for _, piece := range pcrePiece.FindAllString(pattern, -1) {
		if on('x') && piece == "#" {
			break
		}
		switch {
		case on('x') && isBlank(piece[0]), strings.HasPrefix(piece, "(?#"):
		case pcreEscapes[piece] != "":
			text += pcreEscapes[piece]
		case piece[0] == '[':
			text += pcreClassEscapes.Replace(piece)
		case strings.HasPrefix(piece, `\Q`):
			text += regexp.QuoteMeta(strings.TrimSuffix(piece[len(`\Q`):], `\E`))
		default:
			text += piece
		}
	}
	// Alone first, so that an error shows the operator's text and ")(" is one.
	if _, err := syntax.Parse(text, syntax.Perl); err != nil {
		return nil, explainPCRE(err)
	}
	if on('A') {
		text = `\A(?:` + text + ")"
	}
	return regexp.Compile(goFlags("imsU", on) + text)
}

var lookAround = regexp.MustCompile(`^\(\?<?[=!]`)

func explainPCRE(err error) error {
	faulty, ok := errors.AsType[*syntax.Error](err)
	switch {
	case ok && lookAround.MatchString(faulty.Expr):
		return errors.New("there is no lookahead or lookbehind in Postern; put the line between if !/PATTERN/ and endif instead")
	case ok && faulty.Code == syntax.ErrInvalidEscape && isDigit(faulty.Expr[len(faulty.Expr)-1]):
		return errBackReference
	default:
		return err
	}
}
