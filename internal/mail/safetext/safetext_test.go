package safetext

import (
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"
)

func TestLineAndReply(t *testing.T) {
	for _, c := range []struct{ in, line, reply string }{
		{"", "", ""},
		{`100% "plain" (text);`, `100% "plain" (text);`, `100% "plain" (text);`},
		{"a\r\n250 OK", "a  250 OK", "a  250 OK"},
		{"a\tb\u2028c", "a b c", "a b c"},
		{"\x00\x1b[2J\x7f\u009b", "??[2J??", "??[2J??"},
		{"bücher 日本", "bücher 日本", "b?cher ??"},
		{"a\xff\xc3", "a??", "a??"},
		{"\u202egro.elpmaxe", "?gro.elpmaxe", "?gro.elpmaxe"},
		{strings.Repeat("é", 400), strings.Repeat("é", 400), strings.Repeat("?", 400)},
		{strings.Repeat("x", 401), strings.Repeat("x", 401), strings.Repeat("x", 397) + "..."},
	} {
		if got := Line(c.in); got != c.line {
			t.Errorf("Line(%q) = %q, want %q", c.in, got, c.line)
		}
		if got := Reply(c.in); got != c.reply {
			t.Errorf("Reply(%q) = %q, want %q", c.in, got, c.reply)
		}
	}
}

func FuzzSafe(f *testing.F) {
	f.Add("a\r\nb\x00\xff\u0085é")
	f.Fuzz(func(t *testing.T, s string) {
		if got := Line(s); !utf8.ValidString(got) || strings.ContainsFunc(got, unicode.IsControl) || Line(got) != got {
			t.Errorf("Line(%q) = %q", s, got)
		}
		if got := Reply(s); len(got) > maxReply || strings.ContainsFunc(got, func(r rune) bool { return r < ' ' || r > '~' }) {
			t.Errorf("Reply(%q) = %q", s, got)
		}
	})
}
