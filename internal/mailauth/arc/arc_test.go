package arc

import (
	"slices"
	"strings"
	"testing"

	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/mailauth"
	"github.com/postern/postern/internal/mailauth/dkim"
	"github.com/postern/postern/internal/testkit/authtest"
	"github.com/postern/postern/internal/testkit/dnstest"
)

const letter = "From: ann@example.net\r\nTo: list@list.example\r\nSubject: Lunch\r\n\r\nShall we?\r\n"

func TestArcsignChains(t *testing.T) {
	key, err := dkim.GenerateKey(dkim.RSA, 1024)
	if err != nil {
		t.Fatal(err)
	}
	pem, err := key.PEM()
	if err != nil {
		t.Fatal(err)
	}
	keyFile, records := authtest.File(t, pem), `*.example TXT "`+key.Record()+`"`
	server := dnstest.Start(t, records)
	seal := func(domain, results, text string) string {
		text = "Authentication-Results: " + domain + "; " + results + "\r\n" + text
		return authtest.Python(t, server.Addr(), text, "arcsign", "arc", domain, keyFile, domain)
	}
	once := seal("list.example", "dmarc=pass (p=reject) header.from=Example.NET", letter)
	changed := strings.Replace(once, "Shall", "Must", 1)
	twice := seal("next.example", "arc=pass; dmarc=fail header.from=example.net", changed)
	forged := strings.ReplaceAll(twice, "dmarc=fail", "dmarc=pass")

	for _, c := range []struct {
		name, text, fault, trusted, from string
		want                             string // result, sealer, what Vouch says
	}{
		{"unsealed", letter, "", "list.example", "example.net", "none  none"},
		{"trusted", once, "", "list.example", "example.net", "pass list.example pass"},
		{"untrusted", once, "", "other.example", "example.net", "pass list.example none"},
		{"another From domain", once, "", "list.example", "example.org", "pass list.example none"},
		{"recorded for the organisation", once, "", "list.example", "news.example.net", "pass list.example pass"},
		{"recorded for another organisation above", once, "", "list.example", "own.example.net", "pass list.example none"},
		{"organisation out of reach", once, "", "list.example", "slow.example.net", "pass list.example temperror"},
		{"body changed", changed, "", "list.example", "example.net", "fail  none"},
		{"subject changed", strings.Replace(once, "Lunch", "Dinner", 1), "", "list.example", "example.net", "fail  none"},
		{"results changed", forged, "", "next.example", "example.net", "fail  none"},
		{"changed by a trusted sealer", twice, "", "list.example next.example", "example.net", "pass next.example pass"},
		{"changed by a stranger", twice, "", "list.example", "example.net", "pass next.example none"},
		{"the trusted sealer saw a failure", twice, "", "next.example", "example.net", "pass next.example none"},
		{"trusted key out of reach", once, "list.example", "list.example", "example.net", "temperror  temperror"},
		{"stranger's key out of reach", twice, "next.example", "list.example", "example.net", "temperror  none"},
	} {
		lines := []string{
			records, `_dmarc.example.net TXT "v=DMARC1; p=reject"`,
			`_dmarc.own.example.net TXT "v=DMARC1; p=reject; psd=n"`, "_dmarc.slow.example.net TIMEOUT",
		}
		if c.fault != "" {
			lines = append(lines, "arc._domainkey."+c.fault+" TIMEOUT")
		}
		result := Validate(t.Context(), dnstest.Zone(t, lines...), authtest.Message(t, c.text))
		word := result.Vouch(func(domain string) bool { return slices.Contains(strings.Fields(c.trusted), domain) }, c.from)
		if got := string(result.Result) + " " + result.Sealer + " " + string(word.Result); got != c.want {
			t.Errorf("%s: got %q (%s), want %q", c.name, got, result.Reason, c.want)
		}
	}
	headerOnly := &message.Message{Header: authtest.Message(t, once).Header}
	if got := Validate(t.Context(), dnstest.Zone(t, records), headerOnly); got.Result != mailauth.None {
		t.Errorf("without a body: %+v", got.Outcome)
	}
}

func TestPassedDomain(t *testing.T) {
	for results, want := range map[string]bool{
		"dmarc=pass (p=reject) action=none header.from=example.net": true,
		"dmarc=pass": false,
		"spf=pass (; dmarc=pass header.from=example.net)":                        false,
		`spf=pass smtp.mailfrom="; dmarc=pass header.from=example.net "@a.test`:  false,
		"dmarc=pass header.from=example.net; dmarc=fail header.from=example.net": false,
	} {
		s := set{results: message.Field{Value: " i=1; mx.example; " + results}}
		if got := s.passedDomain() == "example.net"; got != want {
			t.Errorf("%s: got %t", results, got)
		}
	}
}

func FuzzValidate(f *testing.F) {
	f.Add("i=1; mx; none", "i=1; a=rsa-sha256; d=a.example; s=s; h=from; bh=AA; b=AA", "i=1; cv=none; a=rsa-sha256; d=a.example; s=s; b=AA")
	zone, m := dnstest.Zone(f), authtest.Message(f, letter)
	f.Fuzz(func(t *testing.T, results, signature, seal string) {
		header := message.Header{{Name: resultsName, Value: results}, {Name: signatureName, Value: signature}, {Name: sealName, Value: seal}}
		if got := Validate(t.Context(), zone, &message.Message{Header: header, Body: m.Body}); got.Result != mailauth.Fail {
			t.Errorf("a chain with no key gives %+v", got.Outcome)
		}
	})
}
