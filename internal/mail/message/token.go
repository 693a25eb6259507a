package message

import (
	"slices"
	"strings"
)

// specials stand for themselves in an address list (RFC 5322 section 3.2.3).
const specials = "<>@,:;."

// tokenKind is atom, quoted or one of the specials.
type tokenKind byte

const (
	atom   tokenKind = 'a'
	quoted tokenKind = '"'
)

type token struct {
	text string // without quotes and backslashes
	kind tokenKind
}

func (t token) isAt() bool { return t.kind == '@' }

// indexOf finds the first token that is one of the given specials, or -1.
func indexOf(tokens []token, kinds string) int {
	return slices.IndexFunc(tokens, func(t token) bool { return strings.IndexByte(kinds, byte(t.kind)) >= 0 })
}

// tokenize splits an address list, dropping blanks and comments. It fails on a
// quote or comment that never ends, and on the bytes at which some mail
// programs stop reading or start a new field.
func tokenize(s string) ([]token, bool) {
	if strings.ContainsAny(s, "\x00\r") {
		return nil, false
	}
	var tokens []token
	for ok := true; s != ""; {
		switch c := s[0]; {
		case c == ' ' || c == '\t':
			s = s[1:]
		case c == '(':
			s, ok = skipComment(s)
		case c == '"':
			var text string
			text, s, ok = cutQuoted(s)
			tokens = append(tokens, token{text, quoted})
		case strings.IndexByte(specials, c) >= 0:
			tokens, s = append(tokens, token{s[:1], tokenKind(c)}), s[1:]
		default:
			end := strings.IndexAny(s, specials+blanks+`("`)
			if end < 0 {
				end = len(s)
			}
			tokens, s = append(tokens, token{s[:end], atom}), s[end:]
		}
		if !ok {
			return nil, false
		}
	}
	return tokens, true
}

// skipComment returns what follows the comment that starts s. Comments nest
// (RFC 5322 section 3.2.2).
func skipComment(s string) (rest string, ok bool) {
	depth := 0
	for i := 0; i < len(s); i++ {
		switch s[i] {
		case '\\':
			i++
		case '(':
			depth++
		case ')':
			if depth--; depth == 0 {
				return s[i+1:], true
			}
		}
	}
	return "", false
}

// cutQuoted reads the quoted string that starts s (RFC 5322 section 3.2.4).
func cutQuoted(s string) (text, rest string, ok bool) {
	var b strings.Builder
	for i := 1; i < len(s); i++ {
		if s[i] == '"' {
			return b.String(), s[i+1:], true
		}
		if s[i] == '\\' && i+1 < len(s) {
			i++
		}
		b.WriteByte(s[i])
	}
	return "", "", false
}
