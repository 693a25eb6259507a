package mtalog

import (
	"strings"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/safetext"
)

// Longer texts are cut.
const (
	maxName  = 320 // an address, a host name or a Message-ID
	maxReply = 1000
)

// clean returns s as one line of UTF-8. It is a copy, which keeps no whole line in memory.
func clean(s string, limit int) string {
	return strings.Clone(safetext.Line(s[:min(len(s), limit)]))
}

// spell gives an address that is written as in SMTP the spelling of the decision log.
func spell(s string) string { return clean(address.Parse(s).String(), maxName) }

func spellSender(s string) *string { return new(spell(s)) }

// messageID takes what is between the first angle brackets, or else all. One that sendmail
// has cut short is left out, since it would pass for another message's.
func messageID(s string) string {
	inner, opens := strings.CutPrefix(s, "<")
	if !opens {
		return clean(s, maxName)
	}
	inner, _, closes := strings.Cut(inner, ">")
	if !closes {
		return ""
	}
	return clean(inner, maxName)
}

// cutUnquoted is strings.Cut at the first sep that is neither in quotes nor after a backslash.
func cutUnquoted(s string, sep byte) (before, after string, found bool) {
	quoted := false
	for i := 0; i < len(s); i++ {
		switch c := s[i]; {
		case c == '\\':
			i++
		case c == '"':
			quoted = !quoted
		case c == sep && !quoted:
			return s[:i], s[i+1:], true
		}
	}
	return s, "", false
}

// cutPath reads prefix, which ends in "<", an address and ">". If s does not start so, rest is s.
func cutPath(s, prefix string) (path, rest string, found bool) {
	inner, found := strings.CutPrefix(s, prefix)
	if found {
		path, rest, found = cutUnquoted(inner, '>')
	}
	if !found {
		return "", s, false
	}
	return path, rest, true
}

// cutLast is strings.Cut at the last sep.
func cutLast(s, sep string) (before, after string, found bool) {
	i := strings.LastIndex(s, sep)
	if i < 0 {
		return s, "", false
	}
	return s[:i], s[i+len(sep):], true
}

// unescape undoes the backslashes with which Exim and sendmail write unprintable bytes.
func unescape(s string) string {
	if !strings.Contains(s, `\`) {
		return s
	}
	out := make([]byte, 0, len(s))
	for i := 0; i < len(s); i++ {
		switch {
		case s[i] != '\\' || i+1 == len(s):
			out = append(out, s[i])
		case i+3 < len(s) && isDigits(s[i+1:i+4]):
			out = append(out, (s[i+1]-'0')<<6|(s[i+2]-'0')<<3|(s[i+3]-'0'))
			i += 3
		case s[i+1] == 'n' || s[i+1] == 'r' || s[i+1] == 't':
			out = append(out, ' ')
			i++
		case s[i+1] == '\\' || s[i+1] == '"':
			out = append(out, s[i+1])
			i++
		default: // Exim leaves a backslash of the text as it is
			out = append(out, s[i])
		}
	}
	return string(out)
}

// hasCode reports whether s starts with the code of a refusal.
func hasCode(s string) bool {
	return len(s) >= 3 && (s[0] == '4' || s[0] == '5') && isDigits(s[:3]) && (len(s) == 3 || s[3] == ' ' || s[3] == '-')
}

// withCode puts the usual code before a refusal that was logged without its own.
func withCode(reason string, temporary bool) string {
	switch {
	case hasCode(reason) && (reason[0] == '4') == temporary:
		return reason
	case temporary:
		return strings.TrimSpace("451 " + reason)
	}
	return strings.TrimSpace("550 " + reason)
}

// setClient takes the name and address of a client, unless the address is none.
func (e *Envelope) setClient(name, ip string) bool {
	client, ok := address.ParseIP(ip)
	if !ok {
		return false
	}
	e.Client, e.ClientName = client, ""
	if name != "unknown" {
		e.ClientName = clean(name, maxName)
	}
	return true
}

func isDigits(s string) bool { return consistsOf(s, func(c byte) bool { return '0' <= c && c <= '9' }) }

func isAlphanumeric(s string) bool {
	return consistsOf(s, func(c byte) bool { return '0' <= c && c <= '9' || 'a' <= c|0x20 && c|0x20 <= 'z' })
}

func consistsOf(s string, allowed func(byte) bool) bool {
	for i := range len(s) {
		if !allowed(s[i]) {
			return false
		}
	}
	return s != ""
}
