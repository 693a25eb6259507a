package condition

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
)

// subject records what a condition read.
type subject struct{ read []string }

func constant[T any](name string, value T) func(*subject) T {
	return func(s *subject) T {
		s.read = append(s.read, name)
		return value
	}
}

func vocabulary() Vocabulary[*subject] {
	lower := func(s string) (string, error) { return strings.ToLower(s), nil }
	return Vocabulary[*subject]{
		Facts: map[string]Fact[*subject]{
			"spf.result":      {Text: constant("spf", "pass"), Literal: OneOf("pass", "fail")},
			"sender.domain":   {Text: constant("domain", "example.net"), Literal: lower},
			"client.tls":      {Flag: constant("tls", true)},
			"check.a-b.score": {Number: constant("score", 5.5)},
			"dkim.domains":    {Texts: constant("dkim", []string{"a.example", "b.example"}), Literal: lower},
		},
		Header: func(name string) (func(*subject) string, error) { return constant("header", "value of "+name), nil },
		Listed: func(entries []string) func(*subject, string) bool {
			return func(_ *subject, value string) bool { return slices.Contains(entries, value) }
		},
		Lookup: func(string) (func(*subject, string) string, error) { return nil, errors.New("no Redis") },
	}
}

func TestHolds(t *testing.T) {
	for _, c := range []struct {
		source string
		holds  bool
		read   string
	}{
		{`spf.result == "pass"`, true, "spf"},
		{`spf.result not in ["fail"]`, true, "spf"},
		{`client.tls || spf.result == "fail"`, true, "tls"},
		{`!client.tls && header("Subject") != ""`, false, "tls"},
		{`sender.domain == "Example.NET"`, true, "domain"},
		{`"B.example" in dkim.domains`, true, "dkim"},
		{`any(dkim.domains, # endsWith ".org")`, false, "dkim"},
		{`check["a-b"].score > 5`, true, "score"},
		{`header("A") != header("B")`, true, "header header"},
		{`header("Subject") matches "(?i)SUBJECT$"`, true, "header"},
		{`listed("x", sender.domain) || listed(["y", "example.net"], sender.domain)`, true, "domain domain"},
		{`let d = sender.domain; d != "" && len(d) > 3`, true, "domain"},
	} {
		compiled, errs := Compile(c.source, vocabulary())
		if errs != nil {
			t.Errorf("%s: %v", c.source, errs)
			continue
		}
		var s subject
		holds, err := compiled.Holds(&s)
		if read := strings.Join(s.read, " "); err != nil || holds != c.holds || read != c.read {
			t.Errorf("%s = %v, %v after reading %q; want %v after %q", c.source, holds, err, read, c.holds, c.read)
		}
	}
}

func TestMistakes(t *testing.T) {
	for source, want := range map[string]string{
		`spf.result == "fial"`:            `[spf.result is never "fial"; did you mean "fail"?]`,
		`spf.result in ["pass", "great"]`: `[spf.result is never "great"; it is one of pass, fail]`,
		`spf.reslt == "x" && client.tsl`:  `[unknown fact "spf.reslt"; did you mean "spf.result"? unknown fact "client.tsl"; did you mean "client.tls"?]`,
		`sender == "a"`:                   `["sender" is not a fact by itself; use one of sender.domain]`,
		`sender.domain`:                   `[a condition must be true or false; compare this value with something]`,
		`sender.domain > 5`:               `[invalid operation: > (mismatched types string and int)]`,
		`heder("A") == ""`:                `[unknown function "heder"; did you mean "header"?]`,
		`header(sender.domain) == ""`:     `[header is called like header("Subject"), with the first argument written out]`,
		`lookup("redis:a", "b") == ""`:    `[no Redis]`,
		`now() != nil`:                    `[unknown function "now"]`,
		`sender.domain matches "("`:       "[error parsing regexp: missing closing ): `(`]",
		`client.tls &&`:                   `[unexpected token EOF]`,
	} {
		if _, errs := Compile(source, vocabulary()); fmt.Sprint(errs) != want {
			t.Errorf("%s:\n got %v\nwant %s", source, errs, want)
		}
	}
}

func TestAlwaysLeavesOutWhatCanBeSkipped(t *testing.T) {
	c, errs := Compile(`(spf.result == "pass") == client.tls && sender.domain != ""`, vocabulary())
	if errs != nil {
		t.Fatal(errs)
	}
	if got := fmt.Sprint(c.Reads, c.Always); got != "[spf.result client.tls sender.domain] [spf.result client.tls]" {
		t.Errorf("reads and always = %s", got)
	}
	if got := c.Literals("spf.result"); !slices.Equal(got, []string{"pass"}) {
		t.Errorf("spf.result is compared with %q", got)
	}
}

func TestTemplate(t *testing.T) {
	for source, want := range map[string]string{
		"plain": "plain",
		"{sender.domain}: {check.a-b.score} {{x} {dkim.domains}": "example.net: 5.5 {x} a.example, b.example",
		"{sender.domian}": `unknown fact "sender.domian"; did you mean "sender.domain"?`,
		"a {b":            `a "{" is never closed; write "{{" for a brace`,
	} {
		template, err := ParseTemplate(source, vocabulary())
		got := fmt.Sprint(err)
		if err == nil {
			got = template.Render(&subject{})
		}
		if got != want {
			t.Errorf("%s gives %q, want %q", source, got, want)
		}
	}
}

func FuzzTemplate(f *testing.F) {
	f.Add("a {client.tls} {{ b }")
	f.Fuzz(func(t *testing.T, source string) {
		_, _ = ParseTemplate(source, vocabulary())
		escaped, err := ParseTemplate(strings.ReplaceAll(source, "{", "{{"), vocabulary())
		if err != nil || escaped.Render(&subject{}) != source {
			t.Errorf("%q does not survive escaping: %v", source, err)
		}
	})
}
