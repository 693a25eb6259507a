package setup_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/testkit/policytest"
)

func TestIndexedTableAsDomainsAndAsAddresses(t *testing.T) {
	const virtual = "hosted.example anything\nann@hosted.example info\n@all.example ann@example.org,\n  bob@example.org\n"
	for _, prefix := range []string{"hash:", "btree:", "lmdb:", "texthash:"} {
		policy := fmt.Sprintf("local_domains = %[1]q\nrule = [{ recipient = %[1]q, action = 'log' }]", prefix+"virtual")
		s := policytest.LoadWith(t, policy, map[string]string{"virtual": virtual}, setup.Options{})
		domains, addresses := s.Lists.Domains(s.Config.LocalDomains), s.Lists.Addresses(s.Config.LocalDomains)
		if !domains.Contains("hosted.example") || domains.Contains("all.example") || domains.Contains("sub.hosted.example") {
			t.Errorf("%s has the wrong domains", prefix)
		}
		if !addresses.Contains(address.Parse("cy@all.example")) || addresses.Contains(address.Parse("bob@example.org")) {
			t.Errorf("%s has the wrong addresses", prefix)
		}
	}
}

func TestTrustTakesNoPatternOrStateSource(t *testing.T) {
	dir := t.TempDir()
	must(t, os.WriteFile(filepath.Join(dir, "f"), []byte("# empty\n"), 0o600))
	for _, policy := range []string{`relay.networks = "SOURCE"`, `relay.allowed_sender_domains = "SOURCE"`, `proxy.networks = "SOURCE"`,
		`external_relay = [{ name = "mx2", logins = "SOURCE" }]`, `arc.trusted_sealers = "SOURCE"`, `policyd.allow = "SOURCE"`} {
		for _, source := range []string{"regexp:f", "pcre:f", "cidr:f", "access:f", "state:f"} {
			_, err := setup.Parse(filepath.Join(dir, "p.toml"), []byte(strings.ReplaceAll(policy, "SOURCE", source)), setup.Options{})
			if err == nil || !strings.Contains(err.Error(), "cannot be in a list that grants relay or trust") {
				t.Errorf("%s with %s: %v", policy, source, err)
			}
		}
	}
}

func TestWarningsOfPostfixTables(t *testing.T) {
	for _, c := range []struct{ prefix, file, action, want string }{
		{"access:", "b.example REJECT\n.b.example REJECT\na@b.example OK\nc@b.example DUNNO", "reject", ""},
		{"regexp:", "/a/ yes\n/b/ 1", "reject", ""},
		{"regexp:", "/a/ OK", "reject", `lists nothing for this rule`},
		{"access:", "a@ REJECT", "accept", `lists nothing for this rule`},
		{"access:", "a@ REJECT\nb@ 450", "reject", "f:2: this line says 450"},
		{"access:", "a@ REJECT\nb@ my_class", "reject", "f:2: this line says MY_CLASS"},
		{"pcre:", "/a/ REJECT Go away", "reject", "f:1: the text after REJECT is not sent"},
		{"access:", ".b.example REJECT", "reject", `f:1: ".b.example" matches nothing`},
		{"access:", "b.example\u200b REJECT", "reject", "holds an invisible character"},
		{"access:", "192.0.2.0/24 REJECT", "reject", "networks belong in a cidr: table"},
		{"hash:", "b.example REJECT", "reject", `write "access:/`},
	} {
		policy := fmt.Sprintf("local_domains = 'example.org'\nrule = [{ sender = '%sf', action = %q }]\n[milterd]", c.prefix, c.action)
		got := policytest.LoadWith(t, policy, map[string]string{"f": c.file}, setup.Options{}).Warnings
		if len(got) != min(len(c.want), 1) || !strings.Contains(fmt.Sprint(got), c.want) {
			t.Errorf("%s%q under %s: got %v, want %s", c.prefix, c.file, c.action, got, c.want)
		}
	}
}

func TestAccessFileFollowsANewDelimiter(t *testing.T) {
	dir := t.TempDir()
	must(t, os.WriteFile(filepath.Join(dir, "f"), []byte("ann@ REJECT\n"), 0o600))
	must(t, os.Chtimes(filepath.Join(dir, "f"), time.Time{}, time.Unix(1e9, 0)))
	var s *setup.Setup
	for _, delimiter := range []string{"+", "-"} {
		policy := fmt.Sprintf("recipient_delimiter = %q\nrule = [{ sender = 'access:f', action = 'reject' }]", delimiter)
		next, err := setup.Parse(filepath.Join(dir, "p.toml"), []byte(policy), setup.Options{Previous: s})
		must(t, err)
		s = next
		found, err := s.Lists.Addresses(s.Config.Rules[0].Sender).Has(t.Context(), address.Parse("ann-x@b.example"))
		if found != (delimiter == "-") || err != nil {
			t.Errorf("with %s: %t, %v", delimiter, found, err)
		}
	}
	must(t, s.Close())
}
