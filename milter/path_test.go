package milter

import (
	"strings"
	"testing"
)

// plainPaths have the address that Postfix and sendmail deliver them to.
var plainPaths = map[string]string{
	"":                                 "",
	"a@example.org":                    "a@example.org",
	"@one.example,@two.example:a@x.eu": "a@x.eu",
	"<a@example.org>":                  "a@example.org",
	"A. Name <a@example.org>":          "a@example.org",
	" a @example.org":                  "a@example.org",
	"a(comment)@example.org":           "a@example.org",
	`"a, <b>: (c);"@example.org`:       "a, <b>: (c);@example.org",
	`"a\", b"@example.org`:             `a", b@example.org`,
	`a\ b@example.org`:                 "a b@example.org",
	"a@[IPv6:2001:db8::1]":             "a@[ipv6:2001:db8::1]",
}

var ambiguousPaths = []string{
	",a@example.org", ";a@example.org", "group:;a@example.org", "group:a@example.org", "a@example.org,",
	"<>a@example.org", ">a@example.org", "<<a@example.org>>", "a b@example.org",
	"(x(y))a@example.org", `(x\))a@example.org`, `(")a(")@example.org`,
	"<@one.example:a@example.org>", " @one.example:a@example.org", "@[IPv6:::1]:a@example.org", "@one:@two:a@example.org",
}

func TestPaths(t *testing.T) {
	for text, want := range plainPaths {
		if p := newPath(text); p.ambiguous() || !strings.EqualFold(p.address.String(), want) {
			t.Errorf("<%s> is %q, ambiguous %v; want %q", text, p.address, p.ambiguous(), want)
		}
	}
	for _, text := range ambiguousPaths {
		if p := newPath(text); !p.ambiguous() {
			t.Errorf("<%s> is taken for %q", text, p.address)
		}
	}
}

func TestAnAmbiguousPathIsRefused(t *testing.T) {
	r := serve(t, "")
	mta := r.connect(stranger)
	wantReply(t, try(mta, sender, ",b@example.org"), "501 5.1.3")
	wantReply(t, must(mta.Rcpt("b@example.org")), accepted)
	wantList(t, "recipients", must(mta.Data(letter)).Recipients, "b@example.org")
	wantReply(t, try(mta, ","+sender, "b@example.org"), "501 5.1.7")
	_ = mta.Close()
	r.wantLog("address=<,b@example.org>", "address=<,a@example.net>")
}

func FuzzPath(f *testing.F) {
	for text := range plainPaths {
		f.Add(text)
	}
	for _, text := range ambiguousPaths {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		p := newPath(text)
		if !p.ambiguous() && !strings.ContainsAny(text, `"\`) && strings.ContainsAny(p.address.Local, ",;:<>()") {
			t.Errorf("<%s> is taken for %q", text, p.address)
		}
	})
}
