// Package safetext makes text that a client chose harmless where it is shown.
// A line break could start a forged header or a second SMTP reply, an escape
// sequence could drive a terminal, and a direction override could make one
// address read as another. Such characters are replaced rather than dropped,
// so that the reader sees that something was there. Quoting for a particular
// syntax is still the caller's job.
package safetext

import (
	"strings"
	"unicode"
	"unicode/utf8"
)

// maxReply leaves room, in the 512 bytes of RFC 5321 section 4.5.3.1.5, for
// the codes and for the words that an MTA puts in front.
const maxReply = 400

// Line returns s as one line of printable UTF-8. Tabs and line breaks become
// spaces; other controls, and bytes that are not UTF-8, become "?".
func Line(s string) string {
	return strings.Map(printable, s)
}

// Reply returns s as one line of printable ASCII that fits an SMTP reply. Text
// that was cut ends in "...".
func Reply(s string) string {
	s = strings.Map(printableASCII, s)
	if len(s) > maxReply {
		return s[:maxReply-len("...")] + "..."
	}
	return s
}

func printable(r rune) rune {
	switch {
	case ' ' <= r && r <= '~':
		return r
	case r == '\t', r == '\r', r == '\n', r == '\u2028', r == '\u2029':
		return ' '
	case r == utf8.RuneError, unicode.IsControl(r), unicode.Is(unicode.Bidi_Control, r):
		return '?'
	}
	return r
}

func printableASCII(r rune) rune {
	if r = printable(r); r > '~' {
		return '?'
	}
	return r
}
