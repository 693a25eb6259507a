package address

import (
	"strings"
	"testing"
	"unicode"
)

var parseCases = []struct {
	text   string
	want   Address
	routes bool
}{
	{"", Address{}, false},
	{"<>", Address{}, false},
	{" <Ann@Example.ORG.> ", Address{"Ann", "example.org"}, false},
	{"<postmaster>", Address{"postmaster", ""}, false},
	{"<postmaster@>", Address{"postmaster@", ""}, true},
	{"<@>", Address{"@", ""}, true},
	{"<a@.>", Address{"a@.", ""}, true},
	{"<x%other.example@example.org>", Address{"x%other.example", "example.org"}, true},
	{"<other.example!x@example.org>", Address{"other.example!x", "example.org"}, true},
	{"<x@other.example@>", Address{"x@other.example@", ""}, true},
	{"<x@other.example@example.org>", Address{"x@other.example", "example.org"}, true},
	{`<"a@example.org"@example.net>`, Address{"a@example.org", "example.net"}, true},
	{`<"a@example.org">`, Address{"a@example.org", ""}, true},
	{`<"a@example.org>`, Address{"a@example.org", ""}, true},
	{`<a\@example.org>`, Address{"a@example.org", ""}, true},
	{`<"a \"b\\ (c)"@example.org>`, Address{`a "b\ (c)`, "example.org"}, false},
	{`<""@example.org>`, Address{"", "example.org"}, false},
	{"<@a.example,@[IPv6:2001:db8::1]:u@example.org>", Address{"u", "example.org"}, false},
	{"<@example.org:u@other.example>", Address{"u", "other.example"}, false},
	{"<@a.example:>", Address{"", "a.example:"}, false},
	{"<<u@example.org>>", Address{"u", "example.org"}, false},
	{"<u (x) @ example . org (y)>", Address{"u", "example.org"}, false},
	{"<a b@example.org>", Address{"a b", "example.org"}, false},
	{"<u(@other.example)@example.org>", Address{"u(@other.example)", "example.org"}, true},
	{"<a@Bücher.example>", Address{"a", "xn--bcher-kva.example"}, false},
	{"<u@[127.0.0.1]>", Address{"u", "[127.0.0.1]"}, false},
}

func TestParse(t *testing.T) {
	for _, c := range parseCases {
		if got := Parse(c.text); got != c.want || got.Routes() != c.routes {
			t.Errorf("Parse(%q) = %#v, routes %v; want %#v, %v", c.text, got, got.Routes(), c.want, c.routes)
		}
	}
}

func TestParseUnquoted(t *testing.T) {
	for text, want := range map[string]Address{
		"":                            {},
		"postmaster":                  {"postmaster", ""},
		"u@example.org.":              {"u", "example.org"},
		"u@other.example@example.org": {"u@other.example", "example.org"},
		`<a "b" (c)@example.org`:      {`<a "b" (c)`, "example.org"},
	} {
		if got := ParseUnquoted(text); got != want {
			t.Errorf("ParseUnquoted(%q) = %#v, want %#v", text, got, want)
		}
	}
}

func TestQuotedAndValid(t *testing.T) {
	for _, c := range []struct {
		a      Address
		quoted string
		valid  bool
	}{
		{Address{}, "", false},
		{Address{"postmaster", ""}, "postmaster", false},
		{Address{"", "example.org"}, `""@example.org`, false},
		{Address{"a.b+c", "example.org"}, "a.b+c@example.org", true},
		{Address{"jörg", "example.org"}, "jörg@example.org", true},
		{Address{"a..b", "example.org"}, `"a..b"@example.org`, true},
		{Address{`a"@\`, "[192.0.2.1]"}, `"a\"@\\"@[192.0.2.1]`, true},
		{Address{"a\r\nb\xff", "example.org"}, "a??b?@example.org", false},
		{Address{"a", "b> x\n"}, "a@b??x?", false},
		{Address{strings.Repeat("a", 250), "a.org"}, strings.Repeat("a", 250) + "@a.org", false},
	} {
		if got := c.a.Quoted(); got != c.quoted || c.a.Valid() != c.valid {
			t.Errorf("%#v: quoted %q, valid %v; want %q, %v", c.a, got, c.a.Valid(), c.quoted, c.valid)
		}
	}
}

func TestUntaggedAndFolded(t *testing.T) {
	for local, want := range map[string]string{
		"Ann+x+y": "ann", "ANN-x": "ann", "+x": "+x", "JÖRG": "jörg", "Jo\u0308rg": "jörg", "A\xff": "a\xff",
	} {
		if got := (Address{local, "example.org"}).Untagged("+-").Folded().Local; got != want {
			t.Errorf("%q gives %q, want %q", local, got, want)
		}
	}
	if a := (Address{"a+b", "example.org"}); a.Untagged("") != a {
		t.Error("a tag was cut without a delimiter")
	}
}

func TestDomain(t *testing.T) {
	for _, c := range []struct {
		text, want string
		valid      bool
	}{
		{"Example.ORG.", "example.org", true},
		{"localhost", "localhost", true},
		{"_dmarc.a-b.example", "_dmarc.a-b.example", true},
		{"BÜCHER。example。", "xn--bcher-kva.example", true},
		{"r3---x.bücher.example", "r3---x.xn--bcher-kva.example", true},
		{"faß.example", "xn--fa-hia.example", true},
		{"a＠b.example", "a＠b.example", false},
		{"example.org..", "example.org..", false},
		{".example.org", ".example.org", false},
		{"-a.example", "-a.example", false},
		{"192.0.2.1", "192.0.2.1", false},
		{"", "", false},
		{"[IPv6:2001:DB8:0::1]", "[ipv6:2001:db8::1]", false},
		{"[IPv6:::ffff:192.0.2.1]", "[192.0.2.1]", false},
		{strings.Repeat("a", 64) + ".org", strings.Repeat("a", 64) + ".org", false},
	} {
		if got := Domain(c.text); got != c.want || ValidDomain(c.text) != c.valid {
			t.Errorf("%q gives %q, valid %v; want %q, %v", c.text, got, ValidDomain(c.text), c.want, c.valid)
		}
	}
}

func TestParseIP(t *testing.T) {
	for text, want := range map[string]string{
		"192.0.2.10": "192.0.2.10", "::ffff:192.0.2.10": "192.0.2.10", "[192.0.2.10]": "192.0.2.10",
		"[IPv6:2001:db8::9]": "2001:db8::9", "ipv6:::1": "::1", "fe80::1%eth0": "fe80::1",
		"": "", "unknown": "", "[192.0.2.10": "", "192.0.2.010": "",
	} {
		ip, ok := ParseIP(text)
		if ok != (want != "") || ok != ip.IsValid() || ok && ip.String() != want {
			t.Errorf("ParseIP(%q) = %v, %v; want %q", text, ip, ok, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, c := range parseCases {
		f.Add(c.text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		for _, a := range []Address{Parse(text), ParseUnquoted(text)} {
			if Domain(a.Domain) != a.Domain || a.Folded().Folded() != a.Folded() {
				t.Errorf("%#v has a second spelling", a)
			}
			if strings.ContainsFunc(a.Quoted(), unicode.IsControl) {
				t.Errorf("%q holds a control character", a.Quoted())
			}
			if a.Valid() && (Parse("<"+a.Quoted()+">") != a || ParseUnquoted(a.String()) != a) {
				t.Errorf("%#v differs between a milter and a policy request", a)
			}
		}
	})
}
