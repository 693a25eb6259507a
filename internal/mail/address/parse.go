package address

import "strings"

const blanks = " \t"

// Parse reads an address as SMTP and milters give it: with or without angle
// brackets, perhaps with quotes or a source route.
func Parse(s string) Address {
	s = strings.Trim(s, blanks)
	for len(s) >= 2 && s[0] == '<' && s[len(s)-1] == '>' {
		s = strings.Trim(s[1:len(s)-1], blanks)
	}
	s = dropSourceRoute(s)
	if !strings.ContainsAny(s, `"\(`+blanks) {
		return ParseUnquoted(s)
	}
	text, at := unquote(s)
	if at < 0 {
		return Address{Local: text}
	}
	return split(text, at)
}

// ParseUnquoted reads an address as Postfix's policy requests give it. The
// quotes are gone by then, so the domain is what follows the last @.
func ParseUnquoted(s string) Address {
	at := strings.LastIndexByte(s, '@')
	if at < 0 {
		return Address{Local: s}
	}
	return split(s, at)
}

// split leaves an @ that no domain follows in the local part, so that "@" does
// not pass for the null sender nor "postmaster@" for the bare postmaster.
func split(s string, at int) Address {
	domain := Domain(s[at+1:])
	if domain == "" {
		return Address{Local: s}
	}
	return Address{Local: s[:at], Domain: domain}
}

// dropSourceRoute removes "@a,@b:", which a server should ignore (RFC 5321
// 4.1.1.3). The colons of an IPv6 literal do not end the route.
func dropSourceRoute(s string) string {
	if !strings.HasPrefix(s, "@") {
		return s
	}
	inLiteral := false
	for i := range len(s) - 1 {
		switch s[i] {
		case '[', ']':
			inLiteral = s[i] == '['
		case '"':
			return s
		case ':':
			if !inLiteral {
				return s[i+1:]
			}
		}
	}
	return s
}

// unquote undoes quotes and backslashes, and returns the place in the result
// of the last @ outside them, or -1. It also drops the comments and the blanks
// beside @ and dots that sendmail lets through, or they would slip past lists.
func unquote(s string) (text string, at int) {
	out := make([]byte, 0, len(s))
	at = -1
	quoted := false
	for i := 0; i < len(s); i++ {
		switch c := s[i]; {
		case c == '\\' && i+1 < len(s):
			i++
			out = append(out, s[i])
		case c == '"':
			quoted = !quoted
		case quoted:
			out = append(out, c)
		case c == '(' && commentLength(s[i:]) > 0:
			i += commentLength(s[i:]) - 1
		case c == ' ' || c == '\t':
			rest := strings.TrimLeft(s[i:], blanks)
			if i > 0 && rest != "" && !isSeparator(s[i-1]) && !isSeparator(rest[0]) {
				out = append(out, s[i:len(s)-len(rest)]...)
			}
			i = len(s) - len(rest) - 1
		default:
			if c == '@' {
				at = len(out)
			}
			out = append(out, c)
		}
	}
	return string(out), at
}

func isSeparator(c byte) bool { return strings.IndexByte("@.()", c) >= 0 }

// commentLength measures the comment that s begins with, or returns 0. One that
// holds a routing character is not taken for a comment: an MTA that read it
// otherwise would relay what looked local here.
func commentLength(s string) int {
	i := strings.IndexAny(s[1:], `()"\`+routing) + 1
	if s[i] != ')' {
		return 0
	}
	return i + 1
}
