package address

import (
	"strings"
	"testing"
)

// plainPaths have the address that Postfix and sendmail deliver them to.
var plainPaths = map[string]string{
	"":                                    "",
	"a@example.org":                       "a@example.org",
	"@one.example,@two.example:a@x.eu":    "a@x.eu",
	"<a@example.org>":                     "a@example.org",
	"A. Name <a@example.org>":             "a@example.org",
	`"Ann Lee" <ann@example.net>`:         "ann@example.net",
	`"<b@x.eu>, \"" O'Né <a@example.org>`: "a@example.org",
	" a @example.org":                     "a@example.org",
	"a(comment)@example.org":              "a@example.org",
	`"a, <b>: (c);"@example.org`:          "a, <b>: (c);@example.org",
	`"a\", b"@example.org`:                `a", b@example.org`,
	`a\ b@example.org`:                    "a b@example.org",
	"a@[IPv6:2001:db8::1]":                "a@[ipv6:2001:db8::1]",
}

var ambiguousPaths = []string{
	",a@example.org", ";a@example.org", "group:;a@example.org", "group:a@example.org", "a@example.org,",
	`"Ann <a@example.org>`, `"Ann" b@x.eu <a@example.org>`, `"Ann" <b@x.eu> <a@example.org>`,
	"<>a@example.org", ">a@example.org", "<<a@example.org>>", "a b@example.org",
	"(x(y))a@example.org", `(x\))a@example.org`, `(")a(")@example.org`,
	"<@one.example:a@example.org>", " @one.example:a@example.org", "@[IPv6:::1]:a@example.org", "@one:@two:a@example.org",
	" @(:)", " @one(:)a@example.org", "@one:@(:)a@example.org", "<@(:)a@example.org>",
}

func TestPaths(t *testing.T) {
	for text, want := range plainPaths {
		if p := ParsePath(text); p.Ambiguous || !strings.EqualFold(p.Address.String(), want) {
			t.Errorf("<%s> is %q, ambiguous %v; want %q", text, p.Address, p.Ambiguous, want)
		}
	}
	for _, text := range ambiguousPaths {
		if p := ParsePath(text); !p.Ambiguous {
			t.Errorf("<%s> is taken for %q", text, p.Address)
		}
	}
}

func FuzzPath(f *testing.F) {
	for text := range plainPaths {
		f.Add(text)
	}
	for _, text := range ambiguousPaths {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		p := ParsePath(text)
		if !p.Ambiguous && !strings.ContainsAny(text, `"\`) && strings.ContainsAny(p.Address.Local, ",;:<>()") {
			t.Errorf("<%s> is taken for %q", text, p.Address)
		}
	})
}
