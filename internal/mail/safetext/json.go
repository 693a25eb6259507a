package safetext

import (
	"unicode"
	"unicode/utf8"
)

// AppendJSON appends s as a JSON string (RFC 8259 §7). A byte that is not UTF-8
// becomes \ufffd.
func AppendJSON(b []byte, s string) []byte {
	b = append(b, '"')
	done := 0
	for i := 0; i < len(s); {
		if c := s[i]; ' ' <= c && c <= '~' && c != '"' && c != '\\' {
			i++
			continue
		}
		r, size := utf8.DecodeRuneInString(s[i:])
		if size == 1 || actsOnTerminal(r) {
			b = appendEscape(append(b, s[done:i]...), r)
			done = i + size
		}
		i += size
	}
	return append(append(b, s[done:]...), '"')
}

// EscapeJSON escapes the controls that another encoder has left raw. In JSON they
// can only be inside a string, so it need not parse the text.
func EscapeJSON(text []byte) []byte {
	safe := make([]byte, 0, len(text))
	for _, r := range string(text) {
		if actsOnTerminal(r) {
			safe = appendEscape(safe, r)
		} else {
			safe = utf8.AppendRune(safe, r)
		}
	}
	return safe
}

// actsOnTerminal reports whether r is one of the controls that JSON allows
// raw. Logs are read on terminals, so they are escaped all the same.
func actsOnTerminal(r rune) bool {
	return r > '~' && (unicode.IsControl(r) || r == '\u2028' || r == '\u2029' || unicode.Is(unicode.Bidi_Control, r))
}

// appendEscape takes a rune of the Basic Multilingual Plane.
func appendEscape(b []byte, r rune) []byte {
	const hex = "0123456789abcdef"
	switch r {
	case '"', '\\':
		return append(b, '\\', byte(r))
	case '\n':
		return append(b, `\n`...)
	case '\r':
		return append(b, `\r`...)
	case '\t':
		return append(b, `\t`...)
	}
	return append(b, '\\', 'u', hex[r>>12&15], hex[r>>8&15], hex[r>>4&15], hex[r&15])
}
