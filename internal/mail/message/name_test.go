package message

import (
	"net/mail"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"
)

var displayNames = map[string]string{
	`jo@example.org`:                               "",
	`<jo@example.org>`:                             "",
	`"j o"@example.org`:                            "",
	`"" <jo@example.org>`:                          "",
	"Jo \r\n\t Q. Doe<jo@example.org>":             "Jo Q. Doe",
	`"Doe, \"Jo\"" < jo@example.org >`:             `Doe, "Jo"`,
	`Doe, Jo <jo@example.org>`:                     "Doe, Jo",
	`"J"o "Doe" <jo@example.org>`:                  "Jo Doe",
	`jo@example.org (Jo Doe)`:                      "Jo Doe",
	`Jo (Sales) <jo@example.org>`:                  "Jo (Sales)",
	`<jo@example.org> Jo Doe`:                      "Jo Doe",
	`ceo@bank.example <jo@example.org>`:            "ceo@bank.example",
	`"Jo <ceo@bank.example>" <jo@example.org>`:     "Jo <ceo@bank.example>",
	`"Jo Doe <jo@example.org>`:                     "Jo Doe <jo@example.org>",
	`Jo Doe`:                                       "Jo Doe",
	`Jo Doe <>`:                                    "Jo Doe",
	`Jo <jo@example.org>, Al <al@example.net>`:     "Jo, Al",
	"J\xf6rg\u00a0Doe <jo@example.org>":            "Jörg Doe",
	"Jo\u0308rg <jo@example.org>":                  "Jörg",
	`"=?iso-8859-1?Q?J=F6rg?=" <jo@example.org>`:   "Jörg",
	`=?utf-8?q?J?= =?utf-8?b?bw?= <j@example.org>`: "Jo",
	`=?utf-8?q?<Jo_Doe@x>?= <jo@example.org>`:      "<Jo Doe@x>",
}

func TestAuthorName(t *testing.T) {
	for value, want := range displayNames {
		if got := (Header{{"From", value}}).AuthorName(); got != want {
			t.Errorf("%q: got %q, want %q", value, got, want)
		}
	}
	if got := (Header{{"From", "Jo <jo@example.org>"}, {"from", "Al <al@example.org>"}}).AuthorName(); got != "Jo, Al" {
		t.Errorf("two From headers give %q", got)
	}
}

// A name that a strict writer has quoted or encoded comes back.
func FuzzAuthorName(f *testing.F) {
	for value := range displayNames {
		f.Add(value)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if got := (Header{{"From", text}}).AuthorName(); !utf8.ValidString(got) {
			t.Fatalf("%q gives %q", text, got)
		}
		if !utf8.ValidString(text) || strings.Contains(text, "=?") || strings.ContainsFunc(text, unicode.IsControl) {
			return
		}
		written := (&mail.Address{Name: text, Address: "jo@example.org"}).String()
		want := norm.NFC.String(strings.Trim(strings.Join(strings.Fields(text), " "), ", "))
		if got := (Header{{"From", written}}).AuthorName(); got != want {
			t.Fatalf("%q gives %q, want %q", written, got, want)
		}
	})
}
