package bootstrap

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func writeAliasFiles(t *testing.T) (dir string) {
	dir = t.TempDir()
	for name, text := range map[string]string{
		"sql.cf":  "dbpath = /missing.db\nquery = SELECT goto FROM alias WHERE address = '%s'\n",
		"virtual": "sales@example.org x@other.example\n", "aliases": "root: ann,\n\t\"|/bin/log\"\n", "faulty": "root: ann\x00\n",
	} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

func TestAliasTablesAreCarriedOver(t *testing.T) {
	dir := writeAliasFiles(t)
	for _, c := range []struct{ lines, want, said string }{
		{"", "[] []", ""},
		{"alias_maps = hash:@/aliases, nis:mail.aliases\nvirtual_alias_maps = proxy:sqlite:@/sql.cf cdb:@/virtual", "[sqlite:@/sql.cf texthash:@/virtual hash:@/aliases] [example.org]", ""},
		{"virtual_alias_maps = inline:{ a=b, c=d } hash:@/virtual", "[hash:@/virtual] [example.org]", "type inline"},
		{"alias_maps = hash:@/missing", "[] []", "hash:@/missing was left out"},
		{"alias_maps = hash:@/faulty", "[] []", "NUL byte"},
	} {
		p, err := planFor(t, strings.ReplaceAll(c.lines, "@", dir), Options{})
		got, said := strings.ReplaceAll(fmt.Sprint(p.aliases, p.accounts.UnixDomains), dir, "@"), strings.ReplaceAll(strings.Join(p.Notes, "\n"), dir, "@")
		if err != nil || got != c.want || !strings.Contains(said, c.said) || c.said == "" && strings.Contains(said, "forwarding") {
			t.Errorf("%s\ngave %s and %q (%v)", c.lines, got, said, err)
		}
		text, err := p.policy()
		err = errors.Join(err, try(t.Context(), filepath.Join(t.TempDir(), "postern.toml"), text))
		if err != nil || strings.Contains(text, "[forwarding]") != (len(p.aliases) > 0) {
			t.Errorf("%s\n%v\n%s", c.lines, err, text)
		}
	}
}

func TestAnAliasFileWithTwoNamesIsCarriedOverOnce(t *testing.T) {
	dir := writeAliasFiles(t)
	if err := os.Symlink("aliases", dir+"/link"); err != nil {
		t.Fatal(err)
	}
	var p Plan
	p.findAliasFiles(dir+"/missing", dir+"/aliases", dir+"/link")
	if got := fmt.Sprint(p.aliases, p.Notes); got != "[file:"+dir+"/aliases] []" {
		t.Errorf("got %s", got)
	}
}
