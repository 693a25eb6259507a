package acl_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/mailauth/dkim"
	"github.com/postern/postern/internal/net/resolver"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/testkit/policytest"
)

var zone = []string{
	`example.net TXT "v=spf1 ip4:203.0.113.5 -all"`,
	`_dmarc.example.net TXT "v=DMARC1; p=reject"`,
	`_dmarc.lax.example TXT "v=DMARC1; p=none"`,
	`lax.example TXT SERVFAIL`,
	`broken.example SERVFAIL`,
	`_dmarc.broken.example SERVFAIL`,
	`ours.example UNREACHABLE`,
}

func TestTemperrorDefersOnlyWhenTheVerdictHangsOnIt(t *testing.T) {
	broken := mail{from: "a@broken.example", header: "From: a@broken.example"}
	lax := mail{from: "a@lax.example", header: "From: a@lax.example"}
	for _, c := range []struct {
		rules string
		story
	}{
		{`{ when = 'spf.result == "fail"', action = "reject" }`, story{broken, "451!"}},
		{`{ when = 'spf.result != "pass"', action = "reject" }`, story{broken, "451!"}},
		{`{ when = 'spf.result == "fail" && client.tls', action = "reject" }`, story{broken, "accept"}},
		{`{ when = 'spf.result == "fail" || !client.tls', action = "reject" }`, story{broken, "550!"}},
		{`{ when = 'spf.result in ["fail", "temperror"]', action = "junk" }`, story{broken, "junk [X-Spam-Flag: YES]"}},
		{`{ when = 'spf.result == "fail"', action = "reject", on_error = "ignore" }`, story{broken, "accept"}},
		{`{ when = 'spf.result == "fail"', action = "reject", shadow = true }`, story{broken, "accept"}},
		{`{ when = 'spf.result != "pass"', action = "header", header = "X: {spf.result}" }`, story{broken, "accept [X: temperror]"}},
		{`{ when = 'spf.result == "pass"', action = "accept" }`, story{broken, "accept"}},
		{`{ when = 'spf.result == "pass"', action = "accept" }, { action = "reject" }`, story{broken, "451!"}},
		{`{ when = 'header("From") != ""', action = "accept" }, { when = 'spf.result == "fail"', action = "reject" }`, story{broken, "accept"}},
		{`{ when = 'spf.result == "fail" && dmarc.result == "fail"', action = "reject" }`, story{broken, "451"}},
		{`{ when = 'dmarc.disposition == "reject"', action = "reject" }`, story{broken, "451"}},
		{`{ when = 'dmarc.disposition == "reject"', action = "reject" }`, story{lax, "accept"}},
		{`{ when = 'dmarc.result == "fail"', action = "reject" }`, story{lax, "451"}},
	} {
		t.Run(c.rules, func(t *testing.T) { tell(t, policy(t, "rule = ["+c.rules+"]", zone...), c.story) })
	}
}

func TestBackupMailIsJudgedOnItsOriginalClient(t *testing.T) {
	p := policy(t, junkTo+`
external_relay = [{ name = "mx2", networks = "`+backup+`" }]
rule = [{ when = 'spf.result == "fail" || dmarc.result == "fail"', action = "reject" }]`, zone...)
	from := func(sender string) mail {
		m := via("bob", "a [203.0.113.5]")
		m.from, m.header = sender, strings.Replace(m.header, "ann@example.net", sender, 1)
		return m
	}
	tell(t, p,
		story{via("bob", "a [203.0.113.5]"), "accept"},
		story{via("bob", "a [192.0.2.1]", "a [203.0.113.5]"), "junk>bob+Junk [X-Spam-Flag: YES]"},
		story{from("a@broken.example"), "junk>bob+Junk [X-Spam-Flag: YES]"},
		story{from("a@ours.example"), "451"},
	)
}

func TestTrustedMailIsNotJudgedBySPFOrDMARC(t *testing.T) {
	p := policy(t, `rule = [{ action = "header", header = "X: {spf.result} {spf.guess} {dmarc.result} {dmarc.disposition}" }]`, zone...)
	tell(t, p,
		story{mail{client: "192.0.2.1", header: "From: a@example.net"}, "accept [X: fail fail fail reject]"},
		story{mail{client: "192.0.2.1", header: "From: a@example.net", login: "ann"}, "accept [X: none none none none]"},
	)
}

func TestEximsDKIMResultsCount(t *testing.T) {
	p := policy(t, `rule = [{ when = '"example.net" not in dkim.domains || dmarc.result != "pass"', action = "reject" }]`, zone...)
	signed := func(result string) mail {
		return mail{door: door.Exim, client: "192.0.2.1", header: "From: a@example.net", content: func(c *door.Content) {
			c.Signatures = []door.Signature{{Domain: "Example.NET", Result: result}}
		}}
	}
	tell(t, p, story{signed("pass"), "accept"}, story{signed("fail"), "550"}, story{signed("temperror"), "451"})
}

func TestFactsCostNothingUntilNeededAndAreComputedOnce(t *testing.T) {
	s := policytest.Load(t, site+`rule = [{ recipient = ["a@", "b@"], when = 'spf.result == "fail"', action = "reject" }]`, zone...)
	counting := &countingResolver{Resolver: s.Services.Resolver}
	s.Services.Resolver = counting
	p := s.Policy.With(s.Services)
	mail{to: "bob"}.send(p)
	equal(t, "lookups for a recipient without the rule", counting.lookups.Load(), 0)
	mail{to: "a b"}.send(p)
	equal(t, "lookups for two recipients with it", counting.lookups.Load(), 1)
}

func TestResultsHeaderIsOnTopAndForgedOnesGo(t *testing.T) {
	forged := mail{header: `Authentication-Results: mx.example.org; spf=pass
authentication-results: (x) MX.example.org 1; dkim=pass
Authentication-Results: other.example; spf=pass
Authentication-Results: "mx.example.org"; dmarc=pass
From: a@example.net`}
	r := forged.send(policy(t, "", zone...))
	equal(t, "removed, though we add none", fmt.Sprint(r.Remove, r.RemoveNames, r.Add), "[0 1 3] [Authentication-Results] []")

	r = forged.send(policy(t, "message.authentication_results = true\nspf.header = true", zone...))
	equal(t, "the second field", r.Add[1].Name, "Received-SPF")
	for _, want := range []string{"mx.example.org;", "spf=pass", "dkim=none", "dmarc=pass", "arc=none"} {
		if !strings.Contains(r.Add[0].Text(), want) {
			t.Errorf("%q lacks %q", r.Add[0].Text(), want)
		}
	}
}

func TestOnlyTrustedMailIsSignedAndAfterEveryEdit(t *testing.T) {
	key, err := dkim.GenerateKey(dkim.Ed25519, 0)
	if err != nil {
		t.Fatal(err)
	}
	pem, _ := key.PEM()
	s := policytest.LoadWith(t, site+`
sign = [{ domain = "example.org", selector = "a", key = "k.pem" }, { domain = "example.org", selector = "b", key = "k.pem" }]
rule = [{ action = "remove_header", header = "Subject" }, { action = "header", header = "Subject: new" }]`,
		map[string]string{"k.pem": string(pem)}, setup.Options{})
	published, _ := resolver.ParseZone(`*._domainkey.example.org TXT "` + key.Record() + `"`)

	for _, c := range []struct {
		mail
		signatures int
	}{
		{mail{login: "ann", header: "Subject: old\nFrom: ann@example.org"}, 2},
		{mail{door: door.LocalMilter, header: "Subject: old\nFrom: root@host.example.org"}, 2},
		{mail{door: door.LocalMilter, header: "Subject: old\nFrom: ann@example.org", content: func(c *door.Content) { c.Size = 1 << 40 }}, 2},
		{mail{login: "ann", header: "Subject: old\nFrom: ann@example.net"}, 0},
		{mail{header: "Subject: old\nFrom: ann@example.org"}, 0},
	} {
		original := c.seen().Message
		delivered := &message.Message{Header: append(c.send(s.Policy).Add, original.Header[1:]...), Body: original.Body}
		signatures := dkim.Verify(t.Context(), published, delivered, time.Now())
		equal(t, c.header, len(signatures), c.signatures)
		for _, signature := range signatures {
			equal(t, signature.Reason, signature.Result, "pass")
		}
	}
}
