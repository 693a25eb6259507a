package tomlfile

import (
	"fmt"
	"strings"
	"testing"
)

func problemsOf(text string) string {
	var p Problems
	Parse("f", []byte(text), &testFile{}, &p)
	return fmt.Sprint(p.Err())
}

func TestEachMessage(t *testing.T) {
	const curly = `there is a curly quote (%s), as word processors write; use straight quotes (" or ')`
	for text, want := range map[string]string{
		`hostnme = "a"`:                `f:1: unknown key "hostnme"; did you mean "hostname"?`,
		"\n[[rules]]\nname = 'a'":      `f:2: unknown key "rules"; did you mean "rule"?`,
		"[relay]\nrequire-auth = true": `f:2: unknown key "require-auth" in [relay]; did you mean "require_auth"?`,
		"[relay]\n\nhostname = 'a'":    `f:3: unknown key "hostname" in [relay]; it belongs at the top of the file, above the first [section]`,
		"[[ruleset.a]]\nflavour = 1":   `f:2: unknown key "flavour" in [[ruleset.a]]`,
		"[[rule]]\naction = 'rejct'":   `f:2: rule.action must be "accept", "reject" or "defer", not "rejct"; did you mean "reject"?`,
		"[[rule]]\naction = true":      `f:2: rule.action must be "accept", "reject" or "defer", not true`,

		`hostname = 5`:                `f:1: hostname must be text in quotes, not the number 5`,
		`hostname = ["a"]`:            `f:1: hostname must be text in quotes, not a list`,
		`hostname = 2026-01-01`:       `f:1: hostname must be text in quotes, not a date or time`,
		`relay.enabled = "true"`:      `f:1: relay.enabled must be true or false, without quotes, not the text "true"`,
		`relay.port = 25.0`:           `f:1: relay.port must be a whole number, not the number 25.0`,
		`relay.port = 65536`:          `f:1: relay.port must be from 0 to 65535, not the number 65536`,
		`rule.limit.max = -1`:         `f:1: rule.limit.max must be 0 or more, not the number -1`,
		`score = "5"`:                 `f:1: score must be a number, not the text "5"`,
		`score = nan`:                 `f:1: score must be an ordinary number, not the number NaN`,
		"rule.sender = [\n'a',\n1]":   `f:3: each entry of rule.sender must be text in quotes, not the number 1`,
		`relay = true`:                `f:1: relay must be a table of keys ([relay] or { key = value }), not true`,
		`rule = ["a"]`:                `f:1: each entry of rule must be a table of keys ([[rule]] or { key = value }), not the text "a"`,
		`[[relay]]`:                   `f:1: there can be only one relay: write [relay], not [[relay]]`,
		`rule.limit.per = 60`:         `f:1: rule.limit.per: "60" is not ` + durationWanted,
		`rule.limit.per = 1.5`:        `f:1: rule.limit.per must be ` + durationWanted + `, not the number 1.5`,
		`size = true`:                 `f:1: size must be ` + sizeWanted + `, not true`,
		`aliases = { a.example = ""}`: `f:1: a key of aliases that has a dot in it needs quotes, as in "example.org" = "…"`,

		"\nhostname = “a”":              "f:2: " + fmt.Sprintf(curly, "“"),
		"hostname = \"a”\nsize = 1":     "f:1: " + fmt.Sprintf(curly, "”"),
		"rule.sender = [\n'a',\n‘b’]":   "f:3: " + fmt.Sprintf(curly, "‘"),
		`rule.sender = ["a”, “b"]`:      "f:1: " + fmt.Sprintf(curly, "”"),
		"size =\u00A01":                 `f:1: there is a no-break space (U+00A0), as text copied from a web page has; use a plain space`,
		"\nhostname = mx.example # ‘a’": `f:2: text needs quotes: write hostname = "mx.example"`,
		"\nsize = 10MB\n":               `f:2: text needs quotes: write size = "10MB"`,
		"\nserver = 192.0.2.1\n":        `f:2: text needs quotes: write server = "192.0.2.1"`,
		"\nmode = 0660\n":               `f:2: text needs quotes: write mode = "0660"`,
		"relay.enabled = yes":           `f:1: relay.enabled = yes is not understood; a switch is true or false, and text needs quotes`,
		"[rule]\nname = 'a'\n[rule]\n":  `f:3: [rule] appears twice; join the two, or write [[rule]] for each if there may be several`,
		"[[rule]]\n\n[rule]\n":          `f:3: [rule] appears twice; join the two, or write [[rule]] for each if there may be several`,
		"size = 1\n\nsize = 2\n":        `f:3: Key 'size' has already been defined`,
		"relay.port = 1\nrelay = 2":     `f:2: relay is already set on line 1`,
	} {
		expect(t, text, problemsOf(text), want)
	}
}

func TestSyntaxErrorLines(t *testing.T) {
	for _, faulty := range []string{
		`hostname = "a`, `hostname = 'a`, `hostname =`, `hostname`, `= 1`, `[relay`, `[[rule]`, `[]`, `a = "\d"`,
		`a = [1 2]`, `a = { b }`, `a = "b" c`, `a b = 1`, "a = \x01", "\x01", "# \x01", `a = 1__0`, `a = 99999999999999999999`,
	} {
		for _, after := range []string{"", "\n", "\nscore = 1\n"} {
			if got := problemsOf("size = 1\n\n" + faulty + after); !strings.HasPrefix(got, "f:3: ") {
				t.Errorf("%q on line 3 gives %s", faulty+after, got)
			}
		}
	}
}

func TestAllProblemsComeAtOnce(t *testing.T) {
	got := problemsOf("hostname = 1\n[[rule]]\nnmae = 'a'\n[[rule]]\nname = 2\nnmae = 'b'")
	expect(t, "error", got, `f:1: hostname must be text in quotes, not the number 1
f:3: unknown key "nmae" in [[rule]]; did you mean "name"?
f:5: rule.name must be text in quotes, not the number 2
f:6: unknown key "nmae" in [[rule]]; did you mean "name"?`)
}
