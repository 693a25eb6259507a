package message

import (
	"mime"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/postern/postern/internal/mail/safetext"
)

var texts = map[string]string{
	" a\r\n\tb \r\n c ":                       "a\tb  c",
	" a\n b":                                  "a b",
	" =?UTF-8?Q?Gr=C3=BC=C3=9Fe_aus?= Wien":   "Grüße aus Wien",
	"=?utf-8?b?YQ==?=\r\n =?latin1?q?=E9?= b": "aé b",
	"=?utf-8?q?a?= b =?utf-8?q?c?=":           "a b c",
	"=?utf-8?q?=C3?= =?UTF-8?q?=BC?=":         "ü",
	"x=?utf-8*en?B?YQ?=y":                     "xay",
	"=?iso-8859-1?q?=80 5?=":                  "€ 5",
	"=?koi8-r?b?8NLJ18XU?=":                   "Привет",
	"=?gb2312?b?xOO6ww==?=":                   "你好",
	"=?shift_jis?b?k/qWew==?=":                "日本",
	"=?iso-2022-jp?b?GyRCRnwbKEI=?= =?iso-2022-jp?b?GyRCS1wbKEI=?=": "日本",
	"=?x-unknown?q?cheap_pills?=":                                   "cheap pills",
	"=?iso-2022-kr?q?cheap?=":                                       "cheap",
	"=?utf-8?q?1=2_=ZZ=?=":                                          "1=2 =ZZ=",
	"=?utf-8?b?!!?= =?utf-8?q?a?= =?utf-8?x?b?= =?":                 "=?utf-8?b?!!?= a =?utf-8?x?b?= =?",
	"Gr\xfc\xdfe, Grüße":                                            "Grüße, Grüße",
}

func TestText(t *testing.T) {
	for value, want := range texts {
		if got := (Field{"Subject", value}).Text(); got != want {
			t.Errorf("%q: got %q, want %q", value, got, want)
		}
	}
}

func FuzzText(f *testing.F) {
	for value := range texts {
		f.Add(value)
	}
	f.Fuzz(func(t *testing.T, value string) {
		if got := (Field{"Subject", value}).Text(); !utf8.ValidString(got) {
			t.Errorf("%q gives %q", value, got)
		}
	})
}

func TestValidName(t *testing.T) {
	for name, want := range map[string]bool{
		"X-Spam-Flag": true, strings.Repeat("x", 76): true, strings.Repeat("x", 77): false,
		"": false, "a b": false, "a:": false, "a\n": false, "é": false, "\x7f": false,
	} {
		if ValidName(name) != want {
			t.Errorf("ValidName(%q) is not %v", name, want)
		}
	}
}

func TestNewField(t *testing.T) {
	long := strings.Repeat("x", 40)
	for text, want := range map[string]string{
		"":                " ",
		"YES":             " YES",
		"a\r\nBcc: b\x00": " a Bcc: b?",
		long + " " + long: " " + long + "\r\n " + long,
		`a "é ; b"`:       " a =?utf-8?b?IsOpIDsgYiI=?=",
	} {
		if got := NewField("X-Note", text); got != (Field{"X-Note", want}) {
			t.Errorf("%q: got %q, want %q", text, got, want)
		}
	}
}

func FuzzNewField(f *testing.F) {
	for _, text := range []string{
		"a\r\n\r\nbody", "=?utf-8?q?a=0Ab?=", "\xff\x00", strings.Repeat("日本 a", 400),
		strings.Repeat("x", maxWord), strings.Repeat("x", 3000), "a" + strings.Repeat(" ", 2000) + "b",
	} {
		f.Add("X-Note", text)
		f.Add(strings.Repeat("a:\n", 400), text)
	}
	f.Fuzz(func(t *testing.T, name, text string) {
		field := NewField(name, text)
		raw := string(Header{field}.appendTo(nil))
		for line := range strings.SplitSeq(raw, crlf) {
			if len(line) > 998 || strings.ContainsFunc(line, func(r rune) bool { return r < ' ' || r > '~' }) {
				t.Fatalf("bad line %q", line)
			}
		}
		if h, err := ParseHeader([]byte(raw)); err != nil || len(h) != 1 || h[0] != field {
			t.Fatalf("%q reads back as %q, %v", raw, h, err)
		}
		want := strings.Join(strings.FieldsFunc(safetext.Line(text), func(r rune) bool { return r == ' ' }), " ")
		standard, err := new(mime.WordDecoder).DecodeHeader(field.Unfolded())
		if err != nil || standard != want || field.Text() != want {
			t.Fatalf("%q decodes to %q and %q (%v), want %q", raw, field.Text(), standard, err, want)
		}
	})
}
