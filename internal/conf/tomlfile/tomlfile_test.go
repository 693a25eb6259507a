package tomlfile

import (
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"testing"
	"time"
)

type testRule struct {
	Where
	Name   string `toml:"name" doc:"What the log calls it."`
	Action string `toml:"action" enum:"accept,reject,defer"`
	Sender List   `toml:"sender"`
	Shadow *bool  `toml:"shadow"`
	Limit  *struct {
		Where
		Max uint     `toml:"max"`
		Per Duration `toml:"per"`
	} `toml:"limit"`
}

type testBlock struct {
	Where
	Rules  []testRule  `toml:"rule"`
	Blocks []testBlock `toml:"destination"`
}

type testListener struct {
	Where
	Port uint16 `toml:"port"`
}

type testFile struct {
	testBlock
	Hostname string                `toml:"hostname"`
	Size     Size                  `toml:"size"`
	Score    float64               `toml:"score"`
	Key      Path                  `toml:"key"`
	Server   netip.Addr            `toml:"server"`
	Aliases  Value                 `toml:"aliases"`
	Rulesets map[string][]testRule `toml:"ruleset"`
	Checks   map[string]Table      `toml:"check"`
	Relay    struct {
		testListener
		Enabled bool `toml:"enabled"`
		Auth    bool `toml:"require_auth"`
	} `toml:"relay"`
}

func mustParse(t testing.TB, text string) (file testFile) {
	t.Helper()
	var p Problems
	if Parse("/etc/p.toml", []byte(text), &file, &p); p.Err() != nil {
		t.Fatal(p.Err())
	}
	return file
}

func expect[T any](t testing.TB, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%s is %v, want %v", what, got, want)
	}
}

func TestValues(t *testing.T) {
	file := mustParse(t, `size = "1.5KB"
score = 5
key = "keys/a.pem"
server = "192.0.2.1"
aliases = { "a@example.org" = ["b", " c "], d = "e" }
[relay]
port = 25
[rule]
action = " reject "
sender = " a.example "
shadow = false
limit = { max = 3, per = "1d12h" }
`)
	expect(t, "size", file.Size, 1536)
	expect(t, "score", file.Score, 5)
	expect(t, "key", file.Key, "/etc/keys/a.pem")
	expect(t, "server", file.Server.String(), "192.0.2.1")
	expect(t, "port", file.Relay.Port, 25)
	expect(t, "the line of an absent key", file.Relay.At("enabled").String(), "/etc/p.toml:6")
	expect(t, "keys given", []bool{file.Relay.Has("port"), file.Relay.Has("enabled")}, []bool{true, false})
	pairs, _ := file.Aliases.Pairs()
	expect(t, "aliases", slices.Concat(pairs["a@example.org"], pairs["d"]).Strings(), []string{"b", "c", "e"})
	rule := file.Rules[0]
	expect(t, "action", rule.Action, "reject")
	expect(t, "sender", rule.Sender, List{{"a.example", Pos{File: "/etc/p.toml", Line: 10}}})
	expect(t, "shadow", *rule.Shadow, false)
	expect(t, "per", rule.Limit.Per, Duration(36*time.Hour))
}

func TestValueForms(t *testing.T) {
	for text, want := range map[string][3]bool{
		``:                   {true, false, false},
		`aliases = "file:a"`: {false, true, false},
		`aliases = []`:       {false, true, false},
		`aliases = {}`:       {false, false, true},
	} {
		value := mustParse(t, text).Aliases
		_, isList := value.List()
		_, isPairs := value.Pairs()
		expect(t, text, [3]bool{value.IsZero(), isList, isPairs}, want)
	}
}

func TestDefaultsOutliveAbsentAndFaultyKeys(t *testing.T) {
	file := testFile{Hostname: "default", Size: 7}
	file.Relay.Auth = true
	Parse("p.toml", []byte("size = 'big'\n[relay]\nenabled = true"), &file, &Problems{})
	expect(t, "defaults", []any{file.Hostname, file.Size, file.Relay.Auth}, []any{"default", Size(7), true})
}

func TestTableIsSpreadOverStructs(t *testing.T) {
	check := mustParse(t, "[check.zen]\ntype = 'dnsbl'\nzone = 'z.example'\nzoen = 1").Checks["zen"]
	var common struct {
		Type string `toml:"type"`
	}
	var own struct {
		Where
		Zone string `toml:"zone"`
	}
	var p Problems
	check.Decode(&p, &common, &own)
	expect(t, "values", []string{check.String("type"), common.Type, own.Zone}, []string{"dnsbl", "dnsbl", "z.example"})
	expect(t, "keys", check.Keys(), []string{"type", "zoen", "zone"})
	expect(t, "line", own.At("zone").Line, 3)
	expect(t, "error", p.Err().Error(), `/etc/p.toml:4: unknown key "zoen" in [check.zen]; did you mean "zone"?`)
}

func TestLoad(t *testing.T) {
	dir := t.TempDir()
	for name, c := range map[string]struct{ data, want string }{
		"windows": {"\xFF\xFE#\x00\r\x00\n\x00x\x00=\x001\x00\r\x00\n\x00", `:2: unknown key "x"`},
		"empty":   {"", ": the file is empty"},
		"mark":    {"\uFEFF", ": the file is empty"},
		"latin1":  {"\n# caf\xE9", ":2: the text is neither UTF-8 nor UTF-16; save the file as UTF-8"},
		"missing": {"", ": cannot read the file: no such file or directory"},
	} {
		path := filepath.Join(dir, name)
		if name != "missing" {
			if err := os.WriteFile(path, []byte(c.data), 0o600); err != nil {
				t.Fatal(err)
			}
		}
		var p Problems
		Load(path, &testFile{}, &p)
		expect(t, name, p.Err().Error(), path+c.want)
	}
}

func TestProblemsAreSortedWithoutRepeats(t *testing.T) {
	var p Problems
	expect(t, "no problem", p.Err(), nil)
	for _, pos := range []Pos{{File: "b", Line: 1}, {File: "a", Line: 10}, {File: "a", Line: 9}, {File: "a", Line: 10}, {}} {
		p.Addf(pos, "bad")
	}
	expect(t, "error", p.Err().Error(), "bad\na:9: bad\na:10: bad\nb:1: bad")
}
