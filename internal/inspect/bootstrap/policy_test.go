package bootstrap

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/packaging"
)

func prepared(t *testing.T, mta MTA) *Plan {
	t.Helper()
	p, err := Prepare(t.Context(), Options{
		MTA: mta, Hostname: "mx.example.org", Domains: []string{"Bücher.example"}, Networks: []string{"203.0.113.0/24"}, StateDir: t.TempDir(),
	})
	if err != nil {
		t.Fatal(err)
	}
	return p
}

func TestThePolicyHoldsOutOfShadowAndWithItsSuggestions(t *testing.T) {
	suggestion := regexp.MustCompile(`(?m)^# (\[|\w+ += )`)
	for mta, wiring := range map[MTA]string{Exim: "postern_rcpt:", Sendmail: "INPUT_MAIL_FILTER"} {
		p := prepared(t, mta)
		text, err := p.policy()
		if err != nil || !strings.Contains(p.Wiring, wiring) {
			t.Fatalf("%s: %v, and the wiring:\n%s", mta, err, p.Wiring)
		}
		path := filepath.Join(t.TempDir(), "postern.toml")
		enforcing := strings.Replace(text, "\nshadow = true", "\nshadow = false", 1)
		for _, version := range []string{text, enforcing, suggestion.ReplaceAllString(enforcing, "$1")} {
			if err := try(t.Context(), path, version); err != nil {
				t.Errorf("%v in:\n%s", err, version)
			}
		}
		s, err := setup.Parse(path, []byte(text), setup.Options{ReadOnly: true})
		if err != nil {
			t.Fatal(err)
		}
		if !s.Config.Shadow || (s.Milter != nil) != (mta == Sendmail) || (s.Policyd != nil) != (mta == Exim) {
			t.Errorf("%s: no shadow mode, or the wrong doors:\n%s", mta, text)
		}
		if mta == Sendmail && (len(s.Warnings) > 0 || !strings.Contains(text, `"127.0.0.1"`)) {
			t.Errorf("warnings (%v), or localhost may not relay", s.Warnings)
		}
		_ = s.Close()
	}
}

func TestListenMovesThePolicyAndTheWiringAlike(t *testing.T) {
	for mta, want := range map[MTA][2]string{Exim: {"inet:127.0.0.1:20040", "inet:127.0.0.1:20040"}, Sendmail: {"inet:127.0.0.1:20041", "inet:20041@127.0.0.1"}} {
		p, err := Prepare(t.Context(), Options{MTA: mta, Hostname: "mx.example.org", Domains: []string{"example.org"}, Listen: "20040"})
		if err != nil {
			t.Fatal(err)
		}
		text, _ := p.policy()
		if !strings.Contains(text, want[0]) || !strings.Contains(p.Wiring, want[1]) || strings.Contains(text+p.Wiring, "1004") {
			t.Errorf("%s: want %q in:\n%s\n%s", mta, want, text, p.Wiring)
		}
	}
}

func TestThePolicyJunksWhatDMARCWouldHaveRefused(t *testing.T) {
	text, _ := prepared(t, Sendmail).policy()
	text = strings.Replace(text, "\nshadow = true", "", 1)
	for _, policy := range []string{"reject", "quarantine"} {
		text += `
[[test]]
name      = "by way of a mailing list, ` + policy + `"
client    = "198.51.100.5"
sender    = "list-bounces@lists.example"
recipient = "bob@xn--bcher-kva.example"
headers   = ["From: ann@strict.example"]
dns       = ['_dmarc.strict.example TXT "v=DMARC1; p=` + policy + `"']
expect    = "junk"
`
	}
	if err := try(t.Context(), filepath.Join(t.TempDir(), "postern.toml"), text); err != nil {
		t.Error(err)
	}
}

func TestOnlyForceReplacesTheOperatorsWork(t *testing.T) {
	p := prepared(t, Exim)
	text, _ := p.policy()
	edited := packaging.Policy + "# mine\n"
	for _, c := range []struct {
		old, want string
		force     bool
	}{{packaging.Policy, text, false}, {text, text, false}, {edited, edited, false}, {edited, text, true}} {
		path := filepath.Join(t.TempDir(), "postern.toml")
		if err := os.WriteFile(path, []byte(c.old), 0o640); err != nil {
			t.Fatal(err)
		}
		err := p.Write(t.Context(), path, c.force)
		if got, _ := os.ReadFile(path); string(got) != c.want || (err == nil) != (c.want == text) {
			t.Errorf("force = %t: %v, and the file holds %.60q", c.force, err, got)
		}
		if copies, _ := filepath.Glob(path + ".old-*"); (len(copies) == 1) != c.force {
			t.Errorf("force = %t left the copies %q", c.force, copies)
		} else if c.force {
			if kept, _ := os.ReadFile(copies[0]); string(kept) != c.old {
				t.Errorf("the copy holds %q", kept)
			}
		}
	}
}

func TestBadOptions(t *testing.T) {
	domains := []string{"example.org"}
	for want, o := range map[string]Options{
		"with --domain":           {},
		"is not a domain":         {Domains: []string{"a\"b"}},
		"no such file":            {Domains: []string{"file:/nonexistent"}},
		"--listen":                {Domains: domains, Listen: "192.0.2.1:10040"},
		"is not a port from":      {Domains: domains, Listen: "65535"},
		"is not a host name":      {Domains: domains, Hostname: "a b"},
		"names are not looked up": {Domains: domains, Networks: []string{"office.example"}},
		"open relay":              {Domains: domains, Hostname: "mx.example.org", Networks: []string{"0.0.0.0/1", "128.0.0.0/1"}},
	} {
		o.MTA = Exim
		path := filepath.Join(t.TempDir(), "postern.toml")
		p, err := Prepare(t.Context(), o)
		if err == nil {
			err = p.Write(t.Context(), path, false)
		}
		if _, missing := os.Stat(path); err == nil || !strings.Contains(err.Error(), want) || missing == nil {
			t.Errorf("%+v gave %v, want %q and no file", o, err, want)
		}
	}
}
