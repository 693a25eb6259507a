package bootstrap

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestLoginMapsAreCarriedOver(t *testing.T) {
	dir := t.TempDir()
	for name, text := range map[string]string{
		"sql.cf": "dbpath = /missing.db\nquery = SELECT login FROM owner WHERE address = '%s'\n",
		"logins": "a@example.org ann\n", "logins.db": "a@example.org ann\n",
		"patterns": "/^(.*)@example\\.org$/ $1\n", "mailname": "Origin.example\n",
	} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	const submission = "587/inet/smtpd_sasl_auth_enable = yes\n587/inet/" + loginMaps + " = hash:@/logins\n"
	for _, c := range []struct{ lines, want, said string }{
		{"", "{[] []}", ""},
		{"smtpd_sasl_auth_enable = yes\nmyorigin = @/mailname", "{[] [origin.example example.org]}", ""},
		{"smtpd_sasl_auth_enable = yes\nmyorigin = @/missing", "{[] [example.org]}", ""},
		{loginMaps + " = hash:@/logins, proxy:sqlite:@/sql.cf pcre:@/patterns\nmyorigin = example.org", "{[hash:@/logins sqlite:@/sql.cf pcre:@/patterns] [example.org]}", ""},
		{submission, "{[hash:@/logins] [example.org]}", ""},
		{submission + "smtpd_sasl_auth_enable = yes\n" + loginMaps + " = sqlite:@/sql.cf", "{[hash:@/logins] [example.org]}", "one list for all ports"},
		{loginMaps + " = unionmap:{hash:@/logins, sqlite:@/sql.cf} hash:@/logins", "{[hash:@/logins] [example.org]}", "type unionmap"},
		{loginMaps + " = ldap:logins", "{[] []}", "ldap:logins was left out"},
		{loginMaps + " = hash:@/missing", "{[] []}", "hash:@/missing was left out"},
	} {
		p, err := planFor(t, strings.ReplaceAll(c.lines, "@", dir), Options{})
		got, said := strings.ReplaceAll(fmt.Sprint(p.accounts), dir, "@"), strings.ReplaceAll(strings.Join(p.Notes, "\n"), dir, "@")
		if err != nil || got != c.want || !strings.Contains(said, c.said) || c.said == "" && strings.Contains(said, loginMaps) {
			t.Errorf("%s\ngave %s and %q (%v)", c.lines, got, said, err)
		}
		if err := p.Write(t.Context(), filepath.Join(t.TempDir(), "postern.toml"), false); err != nil {
			t.Errorf("%s\n%v", c.lines, err)
		}
	}
}

// The quick start's command must not make an alias that no table lists unusable.
func TestSwitchingTheRulesOnRefusesNoAlias(t *testing.T) {
	text, _ := prepared(t, Sendmail).policy()
	text = strings.Replace(text, "\nshadow = true", "\nshadow = false", 1) + `
[[test]]
name      = "an alias"
client    = "198.51.100.5"
login     = "ann"
sender    = "sales@xn--bcher-kva.example"
recipient = "bob@other.example"
headers   = ["From: sales@xn--bcher-kva.example"]
expect    = "accept"
`
	if err := try(t.Context(), filepath.Join(t.TempDir(), "postern.toml"), text); err != nil {
		t.Error(err)
	}
}
