package table

import (
	"errors"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/mail/address"
)

const virtualFile = `# as Postfix's virtual
sales@example.org   Ann@example.org, bob@example.net cy@example.net  # the team
@old.example        {local}@example.org
.old.example        "a, b"@example.org
team@example.org
    ann@example.org,
    bob@example.org cy@example.org
    di@example.org
root:ann@{domain}
  postmaster: {recipient.address}
`

func wantTargets(t *testing.T, m *Map, want map[string]string) {
	t.Helper()
	for text, targets := range want {
		if got, ok := m.lookup(address.Parse(text), 0); strings.Join(got, "|") != targets || ok != (targets != "") {
			t.Errorf("%s: got %q, %v; want %q", text, got, ok, targets)
		}
	}
}

func TestMapFile(t *testing.T) {
	f := newFixture(t)
	f.write("virtual", virtualFile)
	f.write("more", "sales@example.org x@example.org\nceo@old.example y@example.org\n")
	m := f.rewrites(`["file:virtual", "file:more"]`)
	f.wantErrors("")
	wantTargets(t, m, map[string]string{
		"Sales+x@example.org": "Ann@example.org|bob@example.net|cy@example.net",
		"u@old.example":       "{local}@example.org",
		"ceo@old.example":     "y@example.org",
		"u@a.old.example":     `"a, b"@example.org`,
		"team@example.org":    "ann@example.org|bob@example.org|cy@example.org|di@example.org",
		"root@old.example":    "ann@{domain}",
		"postmaster":          "{recipient.address}",
		"u@example.org":       "",
	})
	if got, ok := m.lookup(address.Parse("root@example.net"), formsAnyDomain); ok {
		t.Errorf("got %q for a domain that no entry names", got)
	}
}

func TestMapInline(t *testing.T) {
	f := newFixture(t)
	m := f.rewrites(`{ "B@example.org" = ["c@example.org", "d@example.org, e@example.org"], "a.example" = "{local}@example.org" }`)
	f.wantErrors("")
	wantTargets(t, m, map[string]string{"u@a.example": "{local}@example.org"})
	pos := tomlfile.Pos{File: f.path("postern.toml"), Line: 1}
	want := []Mapping{
		{"b@example.org", []string{"c@example.org", "d@example.org", "e@example.org"}, pos},
		{"a.example", []string{"{local}@example.org"}, pos},
	}
	if got := m.Literals(); !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestMapInRedisIsGuarded(t *testing.T) {
	f := newFixture(t)
	store := func(targets string) {
		f.redis.change(func() { f.redis.hashes["aliases"] = map[string]string{"a@example.org": targets} })
	}
	store("b@example.org, c@example.org")
	m := f.rewrites(`"redis:aliases"`)
	f.must(f.Guard(func(v View) error {
		if slices.Contains(slices.Collect(v.Targets(m)), "{lokal}@example.org") {
			return errors.New("unknown placeholder")
		}
		return nil
	}))
	store("{lokal}@example.org")
	f.settle("redis:aliases: unknown placeholder")
	wantTargets(t, m, map[string]string{"a@example.org": "b@example.org|c@example.org"})
	store("d@example.org")
	f.settle("redis:aliases: 1")
	wantTargets(t, m, map[string]string{"a@example.org": "d@example.org"})
}

func TestBadMaps(t *testing.T) {
	for text, want := range map[string]string{
		"a@x.org":                            `map:1: "a@x.org" has no address to be replaced with`,
		"root: ann":                          `map:1: "root" cannot be replaced with "ann": it has no domain; to keep the domain, write "ann@{domain}"`,
		"root: |/bin/cat":                    `map:1: "root" cannot be replaced with "|/bin/cat": commands, files and :include: are for the MTA's own aliases`,
		"@x.org @y.org":                      `map:1: "@x.org" cannot be replaced with "@y.org": to keep the name, write "{local}@y.org"`,
		"a@x.org {local@y.org":               `map:1: "a@x.org" cannot be replaced with "{local@y.org": a placeholder is a name between { and }`,
		"a@x.org b@y..org":                   `map:1: "a@x.org" cannot be replaced with "b@y..org": it is not an address`,
		"ann.lee: a@x.org":                   `map:1: "ann.lee" could be a name or a domain: write "ann.lee@" or "@ann.lee"`,
		"a@x.org b@y.org\nA@x.org c@y.org":   `map:2: "A@x.org" is already replaced with "b@y.org": give all of its addresses in one entry`,
		"a@x.org b@y.org\n  c@x.org d@y.org": "map:2: this indented line could be an entry or more of line 1: remove the indent, or end the line above with a comma",
	} {
		f := newFixture(t)
		f.write("map", text)
		f.rewrites(`"file:map"`)
		f.wantErrors(want)
	}
	for value, want := range map[string]string{
		`"cdb:/etc/virtual"`: `postern.toml:1: "cdb:/etc/virtual" is not a table: cdb: tables are not read; name the text file, as "file:/etc/virtual"`,
		`"a@x.org"`:          `postern.toml:1: "a@x.org" is not a table: write file:PATH, redis:KEY or { "old@example.org" = "new@example.org" }`,
		`{ "a@x.org" = [] }`: `postern.toml:1: "a@x.org" has no address to be replaced with`,
	} {
		f := newFixture(t)
		f.rewrites(value)
		f.wantErrors(want)
	}
}
