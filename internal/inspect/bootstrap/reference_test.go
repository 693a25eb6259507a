package bootstrap

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestReferences(t *testing.T) {
	dir := t.TempDir()
	for name, text := range map[string]string{
		"sql.cf":   "dbpath = /missing.db\nquery = SELECT 1 FROM domain WHERE name = '%s'\n",
		"bad.cf":   "dbpath = /missing.db\nquery = SELECT 1\nqeury = x\n",
		"patterns": "/^a\\.example$/ OK\n", "all": "/./ OK\n", "lookahead": "/^(?!a)/ OK\n",
		"hosted": "a.example OK\n", "hosted.db": "a.example OK\n",
		"stale": "a.example OK\nb.example OK\n", "stale.db": "a.example OK\n",
		"empty": "", "empty.db": "",
		"hosts": "10.0.0.1 OK\n", "hosts.db": "10.0.0.1 OK\n",
		"nets": "10.0.0.1 OK\n10.1.0.0/16 OK\n", "nets.db": "10.0.0.1 OK\n10.1.0.0/16 OK\n",
		"plain": "a.example\n", "plain-nets": "10.1.0.0/16\n",
	} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	for _, c := range []struct{ line, entries, said string }{
		{"virtual_mailbox_domains = proxy:sqlite:@/sql.cf", "sqlite:@/sql.cf", ""},
		{"virtual_alias_domains = sqlite:@/sql.cf, regexp:@/patterns\nrelay_domains = pcre:@/patterns", "sqlite:@/sql.cf regexp:@/patterns pcre:@/patterns", ""},
		{"relay_domains = sqlite:@/sql.cf", "sqlite:@/sql.cf", "Postfix also asks sqlite:@/sql.cf for a domain's parents"},
		{"virtual_alias_domains = hash:@/hosted !a.example", "hash:@/hosted", ""},
		{"virtual_alias_domains = cdb:@/hosted", "texthash:@/hosted", ""},
		{"virtual_alias_domains = @/plain", "file:@/plain", ""},
		{"relay_domains = hash:@/hosted", "access:@/hosted", ""},
		{"relay_domains = hash:@/hosted\nparent_domain_matches_subdomains =", "hash:@/hosted", ""},
		{"relay_domains = @/plain", "a.example .a.example", "stand for their subdomains too"},
		{"virtual_alias_domains = hash:@/stale", "a.example", "other keys than what postmap last built"},
		{"virtual_alias_domains = hash:@/empty", "", "leave a # comment in it"},
		{"virtual_alias_domains = !b.example hash:@/hosted", "a.example", "comes after one"},
		{"virtual_alias_domains = !b.example sqlite:@/sql.cf", "", "Nothing was written"},
		{"virtual_alias_domains = ldap:hosted", "", "move each hosted_NAME to a file as NAME, and write ldap:/etc/postfix/hosted.cf"},
		{"virtual_alias_domains = sqlite:./sql.cf", "", "its whole path"},
		{"virtual_alias_domains = regexp:{{/a/ OK}}", "", "its whole path"},
		{"virtual_alias_domains = sqlite:@/bad.cf", "", "qeury"},
		{"virtual_alias_domains = regexp:@/all", "", "Nothing was written"},
		{"virtual_alias_domains = pcre:@/lookahead", "", "lookahead:1: the pattern"},
		{"virtual_alias_domains = memcache:@/sql.cf", "", "type memcache"},
		{"mynetworks = 10.0.0.1 hash:@/hosts @/plain-nets !10.1.0.1", "10.0.0.1 hash:@/hosts file:@/plain-nets", ""},
		{"mynetworks = !10.0.0.2 hash:@/hosts", "10.0.0.1", "comes after one"},
		{"mynetworks = hash:@/nets", "10.0.0.1", "not all of its entries"},
		{"mynetworks = cidr:@/nets", "10.0.0.1 10.1.0.0/16", "cannot take a table of type cidr"},
		{"mynetworks = sqlite:@/sql.cf", "", "Postern must see every network"},
	} {
		p, err := planFor(t, "mynetworks =\n"+strings.ReplaceAll(c.line, "@", dir), Options{})
		var entries []string
		for _, g := range p.domains[1:] {
			entries = append(entries, g.Entries...)
		}
		got := strings.ReplaceAll(strings.Join(append(entries, p.relayEntries...), " "), dir, "@")
		said := strings.ReplaceAll(fmt.Sprint(p.Notes, err), dir, "@")
		if got != c.entries || !strings.Contains(said, c.said) || c.said == "" && said != "[] <nil>" {
			t.Errorf("%s\ngave %q and %s", c.line, got, said)
		}
		if err == nil {
			if err := p.Write(t.Context(), filepath.Join(t.TempDir(), "postern.toml"), false); err != nil {
				t.Errorf("%s\n%v", c.line, err)
			}
		}
	}
}

// listKeys stands in for postmap -s, with a text file in the place of each database.
func listKeys(table string) (keys []string, err error) {
	kind, path := splitSource(table)
	if kind != "texthash" {
		path += ".db"
	}
	lines, err := readLines(path)
	for _, line := range lines {
		keys = append(keys, strings.Fields(line)[0])
	}
	return keys, err
}
