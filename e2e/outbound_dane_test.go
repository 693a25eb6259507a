package e2e_test

import (
	"crypto/tls"
	"fmt"
	"strings"
	"testing"

	"github.com/emersion/go-smtp"

	"github.com/postern/postern/e2e/lab"
	"github.com/postern/postern/internal/testkit/dnstest"
	"github.com/postern/postern/internal/testkit/testca"
)

// signedWorld is a remoteWorld whose DNS is unbound, with a signed zone.
type signedWorld struct {
	*remoteWorld
	zone     []string
	resolver string
}

// host starts a remote that takes all mail. It has TLS unless cert is nil. With a
// DANE-TA record, it shows cert only to a client that names it by SNI.
func (w *signedWorld) host(name string, cert *testca.Cert, tlsa ...string) string {
	name, ip := name+".mx.signed.example", lab.NewIP()
	server := smtp.NewServer(smtp.BackendFunc(func(*smtp.Conn) (smtp.Session, error) { return takesAll{}, nil }))
	if cert != nil {
		server.TLSConfig = &tls.Config{GetCertificate: func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
			if hello.ServerName != name && len(tlsa) > 0 && tlsa[0][0] == '2' {
				return nil, fmt.Errorf("the SNI is %q", hello.ServerName)
			}
			return new(cert.TLS(nil)), nil
		}}
	}
	listener := listenAsMX(w.t, ip)
	go func() { _ = server.Serve(listener) }()
	w.zone = append(w.zone, name+" A "+ip)
	for _, data := range tlsa {
		w.zone = append(w.zone, "_25._tcp."+name+" TLSA "+data)
	}
	return name
}

// mx sets up NAME.example, whose hosts are preferred in this order.
func (w *signedWorld) mx(name string, hosts ...string) {
	for i, host := range hosts {
		w.zone = append(w.zone, fmt.Sprintf("%s.example MX %d %s", name, 10+i, host))
	}
}

// mxWithSTS also publishes an MTA-STS policy that allows every host.
func (w *signedWorld) mxWithSTS(name string, hosts ...string) {
	w.mx(name, hosts...)
	w.policies.Publish(name+".example", testca.Policy("enforce", "*.mx.signed.example"))
	w.zone = append(w.zone, "_mta-sts."+name+`.example TXT "v=STSv1; id=1"`, "mta-sts."+name+".example A "+w.policyIP)
}

func newSignedWorld(t *testing.T) *signedWorld {
	w := &signedWorld{remoteWorld: newRemoteWorld(t)}
	private := testca.New(t) // no sender trusts it
	valid, odd := w.ca.Issue("*.mx.signed.example"), private.IssueExpired("another.example")
	right, wrong := valid.TLSA(3, 1, 1), odd.TLSA(3, 1, 1)

	w.mxWithSTS("match.signed", w.host("match", valid, wrong, right))
	w.mxWithSTS("mismatch.signed", w.host("mismatch", valid, wrong))
	w.mxWithSTS("ee.signed", w.host("ee", odd, odd.TLSA(3, 1, 1)))
	w.mxWithSTS("ta.signed", w.host("ta", private.Issue("ta.mx.signed.example"), private.TLSA(2, 0, 1)))
	w.mxWithSTS("ta-misnamed.signed", w.host("ta-misnamed", private.Issue("another.example"), private.TLSA(2, 0, 1)))
	w.mxWithSTS("bogus-tlsa.signed", w.host("bogus", valid, right+dnstest.Bogus))
	w.mxWithSTS("bogus-mx.signed", w.host("sound", valid, right)+dnstest.Bogus)
	w.mxWithSTS("sts-only.signed", w.host("sts-only", valid))
	w.mxWithSTS("unusable-sts.signed", w.host("unusable-sts", odd, odd.TLSA(1, 1, 1)))
	w.mxWithSTS("second.signed", w.host("first", valid, wrong), w.host("second", valid, right))

	w.mx("plain.signed", w.host("plain", nil))
	w.mx("stripped.signed", w.host("stripped", nil, right))
	w.mx("unusable.signed", w.host("unusable", odd, odd.TLSA(1, 1, 1)))
	w.mx("unusable-stripped.signed", w.host("unusable-stripped", nil, odd.TLSA(1, 1, 1)))
	w.mx("some.signed", w.host("some", valid, wrong), w.host("others", nil))
	w.mx("some-bogus.signed", w.host("some-bogus", valid, right+dnstest.Bogus), w.host("some-sound", valid, right))
	w.mx("unsigned", w.host("unsigned", valid, wrong))
	w.mxWithSTS("alias.signed", "alias.mx.signed.example")
	w.zone = append(w.zone, "alias.mx.signed.example CNAME "+w.host("target", valid, wrong))
	w.mxWithSTS("alias-match.signed", "alias-match.mx.signed.example")
	w.zone = append(w.zone, "alias-match.mx.signed.example CNAME "+w.host("target-match", odd, odd.TLSA(3, 1, 1)))

	w.resolver = w.Unbound("signed.example", w.zone...)
	w.UseResolver(w.resolver)
	return w
}

// daneOutcomes gives the patterns that every way out must meet.
func daneOutcomes(sent, deferred string) map[string]string {
	patterns := map[string]string{"unsigned": deferred}
	for name := range strings.FieldsSeq("match ee ta sts-only second plain unusable some some-bogus alias-match") {
		patterns[name+".signed"] = sent
	}
	for name := range strings.FieldsSeq("mismatch ta-misnamed bogus-tlsa bogus-mx unusable-sts stripped unusable-stripped alias") {
		patterns[name+".signed"] = deferred
	}
	return patterns
}

func (w *signedWorld) mappedPostfix(p *lab.Postern, settings string) *lab.MTA {
	return w.Postfix(lab.PostfixConfig{Postern: p, Wiring: []string{"tls-policy.cf"}, Settings: "smtp_tls_CAfile = " + w.caFile + "\n" + settings})
}

func TestDANEComesFirstThroughPostfix(t *testing.T) {
	w := newSignedWorld(t)
	want := daneOutcomes("status=sent", "status=deferred")
	want["mismatch.signed"] = "status=deferred .*certificate not (verified|trusted)"
	p := w.start(mapSection)
	expectOutcomes(t, w.mappedPostfix(p, ""), want)

	explained := w.Run(t, lab.Binary(t, lab.Serve), "explain", "--config", p.Config, "--outbound", "mismatch.signed.example")
	if !strings.Contains(explained, "dane     applies to 1 of 1 hosts") {
		t.Errorf("explain gives:\n%s", explained)
	}
}

func TestDANEComesFirstThroughExim(t *testing.T) {
	w := newSignedWorld(t)
	w.UseResolver(w.resolver, "trust-ad")
	want := daneOutcomes("^ [=-]> ", "^ == ")
	want["match.signed"], want["mismatch.signed"] = "^ [=-]> .* CV=dane", "^ == .*TLS session"
	want["alias.signed"] = want["mismatch.signed"]
	want["unsigned"] = "^ [=-]> " // Exim leaves DANE out when the MX records are not signed
	routes := ""
	for name, hop := range map[string]string{"to-host": "[ee.mx.signed.example]", "to-domain": "ta.signed.example"} {
		routes += fmt.Sprintf("[[destination]]\nmatch = \"%s.example\"\ndeliver_to = \"smtp:%s\"\n", name, hop)
		want[name] = "^ [=-]> .* CV=dane"
	}
	expectOutcomes(t, w.mappedExim(w.start(mapSection+routes)), want)
}

func TestDANEComesFirstThroughRelayd(t *testing.T) {
	w := newSignedWorld(t)
	want := daneOutcomes(sentByRelayd, `status=deferred .* 451 4\.7\.5 `)
	want["mismatch.signed"] += ".*matches no TLSA record"
	want["bogus-mx.signed"] = `status=deferred .* 451 4\.4\.0 `
	expectOutcomes(t, w.relayingPostfix(w.start(relaydSection)), want)
}

// Postern's resolver validates, and the MTA cannot tell. That must not bounce mail, nor lift the mode.
func TestDANEMakesMailWaitForAnMTAThatDoesNotValidate(t *testing.T) {
	t.Parallel()
	t.Run("Exim without trust-ad", func(t *testing.T) {
		w := newSignedWorld(t)
		const waits = "^ == .*options trust-ad"
		expectOutcomes(t, w.mappedExim(w.start(mapSection)), map[string]string{
			"match.signed": waits, "mismatch.signed": waits, "sts-only.signed": "^ [=-]> ", "plain.signed": "^ [=-]> ",
		})
	})
	t.Run("Postfix with another resolver", func(t *testing.T) {
		w := newSignedWorld(t)
		for _, line := range w.zone {
			w.publish(strings.TrimSuffix(line, dnstest.Bogus))
		}
		p := w.start(mapSection + fmt.Sprintf("[dns]\nservers = %q\n", w.resolver))
		w.UseResolver(strings.TrimSuffix(w.DNS.Addr(), ":53"))
		const waits = "status=deferred .*non DNSSEC destination"
		expectOutcomes(t, w.mappedPostfix(p, ""), map[string]string{
			"match.signed": waits, "mismatch.signed": waits, "sts-only.signed": "status=sent", "plain.signed": "status=sent",
		})
	})
}

// This Postfix would defer "dane-only" for ever, and take "dane" to mean "may".
func TestWiringWithoutDANEStillGetsMTASTS(t *testing.T) {
	w := newSignedWorld(t)
	p := w.start(mapSection)
	mx := w.mappedPostfix(p, p.Rewire("smtp_tls_policy_maps = socketmap:inet:127.0.0.1:10042:tls\nsmtp_dns_support_level =\nsmtp_tls_security_level = may\n"))
	expectOutcomes(t, mx, map[string]string{
		"match.signed": "status=sent", "plain.signed": "status=sent", "ee.signed": "status=deferred .*certificate not (verified|trusted)",
	})
}

// An attribute that Postfix does not know would defer the mail.
func TestOnlyANewPostfixGetsSTSAttributes(t *testing.T) {
	w := newSignedWorld(t)
	mx := w.mappedPostfix(w.start(mapSection), "smtp unix - - y - - smtp -v\n")
	expectOutcomes(t, mx, map[string]string{"sts-only.signed": "status=sent"})
	const attributes = "policy_type=sts policy_domain=" // Postfix logs only the start of an answer
	if got := strings.Contains(mx.Log(), attributes); got != lab.Backports() {
		t.Errorf("Postfix got the attributes: %v", got)
	}
}
