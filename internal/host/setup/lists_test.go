package setup_test

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/lists/table"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/testkit/policytest"
	"github.com/postern/postern/internal/testkit/redistest"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestEmptySourceIsAFaultWhereItWouldLoseMail(t *testing.T) {
	redis := fmt.Sprintf("redis.url = %q\n", redistest.Start(t).URL())
	for policy, isFault := range map[string]bool{
		`local_domains = ["example.org", "SOURCE"]`:                          true,
		`proxy.networks = "SOURCE"`:                                          true,
		`external_relay = [{ name = "mx2", networks = "SOURCE" }]`:           true,
		`rule = [{ action = "replace_recipient", with = "SOURCE" }]`:         false,
		`destination = [{ match = "SOURCE", deliver_to = "smtp:new.test" }]`: false,
		`destination = [{ match = "SOURCE" }]`:                               false,
		`rule = [{ action = "reject", client = "SOURCE" }]`:                  false,
		`rule = [{ action = "accept", sender = "SOURCE" }]`:                  false,
		`relay.networks = "SOURCE"`:                                          false,
	} {
		for _, source := range []string{"file:empty", "redis:missing"} {
			policy := strings.ReplaceAll(policy, "SOURCE", source)
			s := policytest.LoadWith(t, redis+policy, map[string]string{"empty": ""}, setup.Options{})
			s.Lists.Refresh(t.Context())
			if faults := s.Lists.Faults(); (faults != nil) != isFault {
				t.Errorf("%s: the faults are %v", policy, faults)
			}
		}
	}
	const unfilled = `destination = [{ match = "redis:moved" }]
rule = [{ action = "list_add", list_add = { list = "redis:moved", value = "recipient.address" } }]`
	if lists := policytest.Load(t, redis+unfilled).Lists; lists.Faults() != nil || lists.AbsentSources() != nil {
		t.Errorf("a set that list_add has yet to fill gives %v and %v", lists.Faults(), lists.AbsentSources())
	}
}

// site has its local domains in a file.
type site struct {
	*setup.Setup
	t   *testing.T
	dir string
}

func newSite(t *testing.T, domains string) *site {
	s := &site{t: t, dir: t.TempDir()}
	s.write(domains)
	s.load()
	t.Cleanup(func() { _ = s.Close() })
	return s
}

func (s *site) write(domains string) {
	must(s.t, os.WriteFile(filepath.Join(s.dir, "domains"), []byte(domains), 0o600))
}

func (s *site) load() {
	const policy = `local_domains = ["example.org", "file:domains"]`
	next, err := setup.Parse(filepath.Join(s.dir, "p.toml"), []byte(policy), setup.Options{Previous: s.Setup})
	must(s.t, err)
	s.Setup = next
}

func (s *site) wait(seconds int) {
	for range seconds {
		s.Lists.Refresh(s.t.Context())
	}
}

func (s *site) expect(domain, want string) {
	s.t.Helper()
	found, err := s.Lists.Domains(s.Config.LocalDomains).Has(s.t.Context(), domain)
	got := map[bool]string{true: "local", false: "foreign"}[found]
	if err != nil {
		got = "unknown"
	}
	if got != want {
		s.t.Errorf("%s is %s, want %s", domain, got, want)
	}
}

func TestZeroByteLocalDomains(t *testing.T) {
	s := newSite(t, "")
	for range 2 {
		s.expect("example.org", "local")
		s.expect("b.example", "unknown")
		s.wait(3)
		s.load()
	}
	for text := ""; len(text) < 50; s.wait(1) {
		text += "a.example\n"
		s.write(text)
	}
	s.expect("b.example", "unknown")
	s.write("# none\n")
	s.wait(3)
	s.expect("b.example", "foreign")
	if faults := s.Lists.Faults(); faults != nil {
		t.Errorf("the faults are %v", faults)
	}
}

func TestReloadLeavesAFileThatIsBeingWritten(t *testing.T) {
	for _, half := range []string{"a.example\n", "a.example\nb.exa", "a.example\nxn--"} {
		s := newSite(t, "a.example\nb.example\n")
		s.write(half)
		s.load()
		s.expect("b.example", "local")
		s.write("a.example\nc.example\n")
		s.wait(3)
		s.expect("c.example", "local")
	}
}

func TestFileThatWasCutShort(t *testing.T) {
	lines := func(count int) string { return strings.Repeat("aaaaaaa.example\n", count) } // of 16 bytes
	for name, c := range map[string]struct{ text, want string }{
		"in a line":                      {lines(100) + "last.exa", "local"},
		"at a block, between lines":      {lines(256), "local"},
		"at a block, though it's longer": {lines(511) + "#\nlonger.example", "local"},
		"shortened on purpose":           {lines(100), "foreign"},
		"longer, with no last newline":   {lines(400) + "new.example", "foreign"},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, lines(300)+"last.example\n")
			s.write(c.text)
			s.wait(3)
			s.expect("last.example", c.want)
			must(t, os.Chtimes(filepath.Join(s.dir, "domains"), time.Time{}, time.Unix(1e9, 0)))
			s.load()
			s.expect("last.example", c.want)
			if faults := s.Lists.Faults(); (faults != nil) != (c.want == "local") {
				t.Errorf("the faults are %v", faults)
			}
		})
	}
}

func TestFileThatNeverRests(t *testing.T) {
	for start, seconds := range map[string]int{"old.example\n": 3, "rotated.example\n": 30} {
		s, text := newSite(t, "old.example\n"), start
		for i := range seconds {
			text += fmt.Sprintf("d%d.example\n", i)
			s.write(text + "half.exa")
			s.wait(1)
		}
		s.expect(fmt.Sprintf("d%d.example", seconds-1), "local")
		s.expect("half.exa", "foreign")
	}
}

func TestDropListAndVirtualFile(t *testing.T) {
	s := policytest.LoadWith(t, `rule = [
  { action = "reject", client = "file:drop" },
  { action = "replace_recipient", with = "file:virtual" },
]`, map[string]string{
		"drop":    "; DROP list\n;Expires: soon\n192.0.2.0/24 ; SBL1\n2001:db8::/32\t;SBL2\n",
		"virtual": "example.org anything (it is ignored)\nsales@example.org ann@example.org\nold.example bob@example.org\n",
	}, setup.Options{})
	if drop := s.Lists.Networks(s.Config.Rules[0].Client); !drop.Contains(netip.MustParseAddr("2001:db8::1")) {
		t.Error("the last network is not listed")
	}
	virtual := s.Lists.Map(s.Config.Rules[1].With)
	for text, want := range map[string]string{"sales@example.org": "ann@example.org", "cy@example.org": "", "cy@old.example": "bob@example.org"} {
		if got, _, err := virtual.Find(t.Context(), address.Parse(text), table.AllEntries); strings.Join(got, " ") != want || err != nil {
			t.Errorf("%s gives %q, %v", text, got, err)
		}
	}
}

func TestAccessFileWarnings(t *testing.T) {
	for _, c := range []struct{ file, rule, want string }{
		{"a@b.example REJECT\nc@b.example 550", `action = "reject"`, ""},
		{"b.example\n", `action = "reject"`, ""},
		{"b.example OK\n.b.example OK", `action = "accept"`, ""},
		{"a@b.example 450", `action = "defer", reply = "450 4.7.1 Later"`, ""},
		{"a@b.example 450", `action = "reject", soft_reject = true`, ""},
		{"a@b.example DEFER\nc@b.example 451", `action = "defer"`, ""},
		{"a@b.example DISCARD a note", `action = "discard"`, ""},
		{"a@b.example OK", `action = "log"`, ""},
		{"#\nb.example REJECT", `action = "reject"`, `2: "b.example" does not match its subdomains`},
		{"a@b.example OK\nc@b.example OK", `action = "reject"`, "1: this line says OK, but the rule at "},
		{"a@b.example OK", `action = "junk"`, "1: this line says OK, but"},
		{"a@b.example REJECT", `action = "accept"`, "1: this line says REJECT, but"},
		{"a@b.example 450\nc@b.example defer\nd@b.example DISCARD\ne@b.example 554", `action = "reject"`,
			"1: this line says 450|2: this line says DEFER|3: this line says DISCARD|4: this line says 554"},
		{"a@b.example REJECT Go away", `action = "reject"`, "1: the text after REJECT is not sent"},
	} {
		policy := `rule = [{ sender = "file:access", ` + c.rule + ` }]`
		var got []tomlfile.Problem
		for _, warning := range policytest.LoadWith(t, policy, map[string]string{"access": c.file}, setup.Options{}).Warnings {
			if filepath.Base(warning.Pos.File) == "access" {
				got = append(got, warning)
			}
		}
		want := strings.FieldsFunc(c.want, func(r rune) bool { return r == '|' })
		if len(got) != len(want) {
			t.Errorf("%q under %s: got %v, want %q", c.file, c.rule, got, want)
			continue
		}
		for i := range want {
			if !strings.Contains(got[i].String(), "access:"+want[i]) {
				t.Errorf("got %s, want %s", got[i], want[i])
			}
		}
	}
}
