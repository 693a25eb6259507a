package dmarc

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mailauth"
	"github.com/postern/postern/internal/mailauth/dkim"
	"github.com/postern/postern/internal/mailauth/spf"
	"github.com/postern/postern/internal/net/resolver"
	"github.com/postern/postern/internal/testkit/authtest"
	"github.com/postern/postern/internal/testkit/dnstest"
)

func record(domain, tags string) string {
	return "_dmarc." + domain + ` TXT "v=DMARC1; ` + tags + `"`
}

// input reads evidence such as "spf:pass:example.net" and "dkim:ours:example.net",
// where "ours" is a temperror on our side.
func input(from, evidence string) Input {
	in := Input{From: address.Address{Local: "a", Domain: from}, Sample: 50}
	for word := range strings.FieldsSeq(evidence) {
		parts := strings.Split(word, ":")
		outcome := mailauth.Outcome{Result: mailauth.Result(parts[1])}
		if parts[1] == "ours" {
			outcome = mailauth.Outcome{Result: mailauth.TempError, Ours: true}
		}
		if parts[0] == "spf" {
			in.SPF = spf.Result{Outcome: outcome, Domain: parts[2]}
		} else {
			in.DKIM = append(in.DKIM, dkim.Signature{Outcome: outcome, Domain: parts[2]})
		}
	}
	return in
}

func TestAlignment(t *testing.T) {
	zone := dnstest.Zone(t,
		record("example.net", "p=reject"), record("own.example.net", "p=reject; psd=n"),
		record("strict.example", "p=reject; adkim=s; aspf=s"), record("bank", "p=reject; psd=y"),
		"_dmarc.slow.example.net TIMEOUT", "_dmarc.forger.net TIMEOUT")
	for _, c := range [][3]string{
		{"example.net", "", "fail"},
		{"example.net", "spf:pass:example.net", "pass spf"},
		{"example.net", "spf:pass:example.net dkim:pass:a.example.net dkim:fail:example.net", "pass spf dkim"},
		{"a.example.net", "spf:softfail:example.net dkim:pass:b.example.net", "pass dkim"},
		{"example.net", "spf:pass:badexample.net dkim:pass:net dkim:policy:example.net", "fail"},
		{"example.net", "dkim:pass:own.example.net", "fail"},
		{"own.example.net", "dkim:pass:example.net", "fail"},
		{"strict.example", "spf:pass:a.strict.example dkim:pass:a.strict.example", "fail"},
		{"strict.example", "dkim:pass:strict.example", "pass dkim"},
		{"one.bank", "dkim:pass:two.bank dkim:pass:bank", "fail"},
		{"one.bank", "dkim:pass:mail.one.bank", "pass dkim"},
		{"example.net", "spf:fail:example.net dkim:temperror:example.net", "temperror"},
		{"example.net", "spf:ours:example.net dkim:temperror:example.net", "temperror ours"},
		{"example.net", "spf:temperror:example.net dkim:ours:example.net", "temperror ours"},
		{"example.net", "spf:ours:example.net dkim:pass:example.net", "pass dkim"},
		{"example.net", "spf:pass:example.net dkim:pass:slow.example.net", "pass spf"},
		{"example.net", "dkim:pass:slow.example.net", "temperror"},
		{"example.net", "spf:temperror:forger.net dkim:pass:forger.net", "fail"},
		{"slow.example.net", "dkim:pass:example.net", "temperror"},
		{"slow.example.net", "spf:pass:slow.example.net", "pass spf"},
		{"slow.example.net", "spf:fail:slow.example.net dkim:pass:slow.example.net", "pass dkim"},
		{"a.slow.example.net", "dkim:pass:example.net dkim:pass:a.slow.example.net", "pass dkim"},
		{"slow.example.net", "spf:softfail:slow.example.net dkim:fail:slow.example.net", "temperror"},
		{"example.org", "spf:pass:example.org", "none"},
	} {
		result := Check(t.Context(), zone, input(c[0], c[1]))
		got := string(result.Result)
		for i, set := range []bool{result.SPFAligned, result.DKIMAligned, result.Ours} {
			if set {
				got += []string{" spf", " dkim", " ours"}[i]
			}
		}
		if got != c[2] || (result.Disposition == Reject) != (got == "fail") {
			t.Errorf("%q: got %s, %s (%s)", c, got, result.Disposition, result.Reason)
		}
	}
}

func TestPolicy(t *testing.T) {
	const at, rejected = "_dmarc.example.net TXT ", "fail example.net reject reject"
	own := func(tags string) []string { return []string{record("example.net", tags)} }
	for _, c := range []struct {
		from  string
		lines []string
		want  string // result, domain, policy, disposition, override
	}{
		{"example.net", []string{at + `"v=DMARC1; p=reject ;"`}, rejected},
		{"example.net", []string{at + `"v = DMARC1;p=Reject"`}, rejected},
		{"example.net", []string{at + `"v=DMARC1; p=re" "ject; ri=0"`}, rejected},
		{"example.net", append(own("p=reject"), at+`"v=spf1 -all"`), rejected},
		{"example.net", append(own("p=reject"), own("p=reject;")...), "none none none"},
		{"example.net", []string{at + `"p=reject; v=DMARC1"`}, "none none none"},
		{"example.net", own("p=block"), "none none none"},
		{"example.net", own("p=reject; sp=x; rua=mailto:a@example.net"), "fail example.net none none"},
		{"example.net", own("p=reject; pct=lots; junk; adkim=x"), rejected},
		{"example.net", own("p=reject; sp=none; pct=51"), rejected},
		{"example.net", own("p=reject; pct=50"), "fail example.net reject quarantine sampled_out"},
		{"example.net", own("p=quarantine; t=y"), "fail example.net quarantine none policy_test_mode"},
		{"example.net", own("p=reject; t=y; pct=0"), "fail example.net reject quarantine policy_test_mode"},
		{"real.example.net", own("p=none; sp=quarantine; np=reject"), "fail example.net quarantine quarantine"},
		{"fake.example.net", own("p=none; sp=quarantine; np=reject"), rejected},
		{"fake.example.net", own("p=none; sp=reject"), rejected},
		{"slow.example.net", own("p=none; np=reject"), "temperror example.net none none"},
		{"a.b.example.net", append(own("p=reject"), record("b.example.net", "p=none")), rejected},
		{"a.b.example.net", append(own("p=reject"), record("b.example.net", "p=none; psd=n")), "fail b.example.net none none"},
		{"b.example.net", append(own("p=reject"), record("b.example.net", "p=none")), "fail b.example.net none none"},
		{"a.example.net", []string{record("net", "p=reject; psd=y")}, "fail net reject reject"},
		{"a.example.net", append(own("p=reject"), record("net", "p=none; psd=y")), rejected},
	} {
		zone := dnstest.Zone(t, append(c.lines, "real.example.net MX 0 .", "slow.example.net TIMEOUT")...)
		r := Check(t.Context(), zone, input(c.from, ""))
		if got := strings.Fields(fmt.Sprintln(r.Result, r.Domain, r.Policy, r.Disposition, r.Override)); strings.Join(got, " ") != c.want {
			t.Errorf("%s under %q: got %s (%s), want %s", c.from, c.lines, got, r.Reason, c.want)
		}
	}
}

func TestWalkIsShort(t *testing.T) {
	r := resolver.NewRecorder(dnstest.Zone(t, record("mail.example.net", "p=none"), record("example.net", "p=none")))
	got, err := OrganisationalDomain(t.Context(), r, "a.b.c.d.e.f.g.h.i.j.mail.example.net")
	if lines := r.Lines(); err != nil || got != "example.net" || len(lines) != 8 || !strings.HasPrefix(lines[1], "_dmarc.g.h.") {
		t.Errorf("got %s, %v after %q", got, err, lines)
	}
}

func TestBadFrom(t *testing.T) {
	zone := dnstest.Zone(t, record("example.net", "p=reject"))
	for _, header := range []string{
		"To: a@example.net", "From: a@example.net\nFrom: b@example.net", "From: a@example.net, b@example.org", "From: a@[192.0.2.1]",
	} {
		in := input("", "spf:pass:example.net dkim:pass:example.net")
		in.From, in.FromErr = authtest.Message(t, header+"\n\n").Header.From()
		if got := Check(t.Context(), zone, in).Vouched(mailauth.Pass.Because("trusted")); got.Result != mailauth.PermError || got.Reason == "" {
			t.Errorf("%q: got %+v", header, got.Outcome)
		}
	}
}

func TestHeloCountsOnlyForTheNullSender(t *testing.T) {
	zone := dnstest.Zone(t, record("example.net", "p=reject"), `mx.example.net TXT "v=spf1 +all"`)
	for sender, want := range map[string]mailauth.Result{"a@example.net": mailauth.Fail, "<>": mailauth.Pass} {
		in := input("example.net", "")
		in.SPF = spf.Check(t.Context(), zone, spf.Query{IP: netip.MustParseAddr("192.0.2.1"), Helo: "mx.example.net", Sender: address.Parse(sender)})
		if got := Check(t.Context(), zone, in); got.Result != want {
			t.Errorf("%s: got %+v", sender, got.Outcome)
		}
	}
}

func TestVouched(t *testing.T) {
	failed := Check(t.Context(), dnstest.Zone(t, record("example.net", "p=reject")), input("example.net", ""))
	for word, want := range map[mailauth.Result]string{
		mailauth.Pass: "pass none trusted_forwarder", mailauth.TempError: "temperror none ", mailauth.None: "fail reject ",
	} {
		r := failed.Vouched(word.Because("so it says"))
		if got := fmt.Sprintf("%s %s %s", r.Result, r.Disposition, r.Override); got != want || r.Policy != Reject {
			t.Errorf("%s: got %s", word, got)
		}
	}
}

func TestReportTags(t *testing.T) {
	r, _ := ParseRecord("v=DMARC1; p=none; rua=mailto:a@example.net!10m , b@example.net,mailto:c@example.org; ruf=mailto:; fo=1: D:x")
	if got := fmt.Sprint(r.AggregateURIs, r.FailureURIs, r.FailureOptions); got != "[mailto:a@example.net mailto:c@example.org] [] [1 d]" {
		t.Errorf("got %s", got)
	}
}

func FuzzRecord(f *testing.F) {
	f.Add("v=DMARC1; p=reject; sp=none; np=x; pct=5; rua=mailto:a@example.net!1m; fo=0:s; psd=y; t=y")
	f.Fuzz(func(t *testing.T, text string) {
		r, ok := ParseRecord(text)
		if ok && (r.Percent > 100 || len(r.FailureOptions) == 0 ||
			slices.ContainsFunc([]Policy{r.Policy, r.SubdomainPolicy, r.NonexistentPolicy}, func(p Policy) bool { return !p.valid() })) {
			t.Errorf("got %+v", r)
		}
	})
}
