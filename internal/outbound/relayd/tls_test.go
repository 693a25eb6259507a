package relayd

import (
	"crypto/tls"
	"fmt"
	"testing"

	"github.com/postern/postern/internal/testkit/testca"
)

const tlsDefer = "451 4.7.5 Outbound TLS policy defer: mx.example.net[" + firstIP + "]: *"

func TestEachModeAgainstEachRemote(t *testing.T) {
	t.Parallel()
	root := testca.New(t)
	ca := root.Intermediate()
	cert, caFile := ca.Issue("mx.example.net"), root.File()
	serving := func(c *testca.Cert, staple []byte) script { return script{cert: new(c.TLS(staple))} }
	stapling := func(kind testca.Answer) script { return serving(cert, ca.Staple(cert, kind)) }
	modes := []string{"opportunistic", "require-tls", "verify", "require-ocsp"}
	for name, c := range map[string]struct {
		remote script
		meets  int // how many of the modes
		cause  string
	}{
		"no STARTTLS":       {script{}, 1, "it does not offer STARTTLS"},
		"STARTTLS declined": {script{cert: new(cert.TLS(nil)), replies: map[string]string{"STARTTLS": "454 4.7.0 No"}}, 1, "STARTTLS: 454 4.7.0 No"},
		"broken handshake":  {script{cert: &tls.Certificate{Certificate: [][]byte{cert.X509.Raw}}}, 1, "handshake: "},
		"unknown CA":        {serving(testca.New(t).Issue("mx.example.net"), nil), 2, "unknown authority"},
		"the domain's name": {serving(ca.Issue("example.net"), nil), 2, "not mx.example.net"},
		"expired":           {serving(ca.IssueExpired("mx.example.net"), nil), 2, "certificate has expired"},
		"no staple":         {serving(cert, nil), 3, "no OCSP answer was stapled"},
		"revoked staple":    {stapling(testca.Revoked), 3, "was revoked"},
		"expired staple":    {stapling(testca.Expired), 3, "the OCSP answer expired"},
		"own staple":        {stapling(testca.SelfSigned), 3, "not entitled"},
		"good staple":       {stapling(testca.Good), 4, ""},
		"delegate's staple": {stapling(testca.Delegated), 4, ""},
	} {
		for i, mode := range modes {
			t.Run(name+" "+mode, func(t *testing.T) {
				mx, r := pair(t, c.remote, setup{relayd: bounce, outbound: fmt.Sprintf("tls = %q\nca_file = %q", mode, caFile)})
				if i >= c.meets {
					r.mail().say("RCPT TO:<b@example.net>", tlsDefer+c.cause).quit()
					for _, command := range mx.settle().commands {
						if command != "EHLO relay.example.org" && command != "STARTTLS" && command != "QUIT" && command != "tls QUIT" {
							t.Errorf("the remote got %q", command)
						}
					}
					return
				}
				r.data().say(letter+".", dataOK).quit()
				mx.wantMessages(letter)
				if got := r.reported()[0].Remote; (got.TLS == "TLS 1.3") != (c.meets > 1) || got.Verified != (i >= 2) {
					t.Errorf("reported %#v", got)
				}
			})
		}
	}
}

func TestOpportunisticFallsBackOnANewConnection(t *testing.T) {
	cert := new(testca.New(t).Issue("mx.example.net").TLS(nil))
	mx, r := pair(t, script{cert: cert, replies: map[string]string{"tls EHLO": drop}}, setup{})
	r.data().say(letter+".", dataOK).quit()
	if mx.settle().opened != 2 || r.reported()[0].Remote.TLS != "" {
		t.Errorf("%d connections; reported %+v", mx.opened, r.reported())
	}

	// A remote that insists on the TLS that failed has not refused the sender.
	_, r = pair(t, script{cert: cert, replies: map[string]string{"STARTTLS": drop, "MAIL": "530 5.7.0 STARTTLS first"}}, setup{relayd: bounce})
	r.mail().say("RCPT TO:<b@example.net>", noMXText)
}

func TestPlainTextBehindSTARTTLSIsIgnored(t *testing.T) {
	cert := new(testca.New(t).Issue("mx.example.net").TLS(nil))
	_, r := pair(t, script{cert: cert, replies: map[string]string{"STARTTLS": "220 Go\r\n250 a\r\n250 b\r\n250 c", "RCPT": "550 No"}},
		setup{outbound: `tls = "require-tls"`})
	r.mail().say("RCPT TO:<b@example.net>", deferral("rcpt", "permanent", "550"))
}

func TestMTASTSLimitsTheHostsAndRaisesTheMode(t *testing.T) {
	ca := testca.New(t)
	host := ca.StartPolicyHost("127.0.0.1:0")
	valid := script{cert: new(ca.Issue("mx.example.net").TLS(nil))}
	const outside = "451 4.7.5 Outbound TLS policy defer: *it is outside the domain's MTA-STS policy"
	for name, c := range map[string]struct {
		policy, config string
		remote         script
		want           string
	}{
		"met":        {testca.Policy("enforce", "*.example.net"), "", valid, rcptOK},
		"no TLS":     {testca.Policy("enforce", "*.example.net"), "", script{}, tlsDefer + "does not offer STARTTLS"},
		"outside":    {testca.Policy("enforce", "backup.example.net"), "", valid, outside},
		"testing":    {testca.Policy("testing", "backup.example.net"), "", script{}, rcptOK},
		"overridden": {testca.Policy("enforce", "backup.example.net"), `domains = {"example.net" = "opportunistic"}`, script{}, rcptOK},
	} {
		t.Run(name, func(t *testing.T) {
			host.Publish("example.net", c.policy)
			_, r := pair(t, c.remote, setup{
				outbound: fmt.Sprintf("ca_file = %q\nmta_sts_allow_private = true\nmta_sts_port = %d\n%s", ca.File(), host.Port, c.config),
				zone:     []string{`_mta-sts.example.net TXT "v=STSv1; id=1"`, "mta-sts.example.net A 127.0.0.1"},
			})
			r.mail().say("RCPT TO:<b@example.net>", c.want)
		})
	}
	_, r := pair(t, valid, setup{zone: []string{"_mta-sts.example.net UNREACHABLE"}})
	r.mail().say("RCPT TO:<b@example.net>", "451 4.7.5 Outbound TLS policy defer: cannot look for an MTA-STS policy*")
}

func TestDANEAndTheMode(t *testing.T) {
	ca, private := testca.New(t), testca.New(t)
	valid, own := ca.Issue("mx.example.net"), private.Issue("example.net")
	const all, hostOnly = "example.net", "mx.example.net" // what is signed
	for name, c := range map[string]struct {
		signed, mode string
		cert         *testca.Cert
		tlsa, want   string
	}{
		"in place of verify":       {all, `tls = "verify"`, own, own.TLSA(3, 1, 1), rcptOK},
		"for the domain's name":    {all, "", own, private.TLSA(2, 1, 1), rcptOK},
		"not in place of a staple": {all, `tls = "require-ocsp"`, valid, valid.TLSA(3, 1, 1), tlsDefer + "no OCSP answer"},
		"unsigned MX, and verify":  {hostOnly, `tls = "verify"`, own, own.TLSA(3, 1, 1), tlsDefer + "handshake"},
		"unsigned MX, both met":    {hostOnly, `tls = "verify"`, valid, valid.TLSA(3, 1, 1), rcptOK},
		"unsigned MX, no match":    {hostOnly, `tls = "verify"`, valid, own.TLSA(3, 1, 1), tlsDefer + "matches no TLSA"},
		"unsigned records":         {"", "", valid, own.TLSA(3, 1, 1), rcptOK},
		"an entry that raises":     {all, `domains = {"example.net" = "require-tls"}`, valid, own.TLSA(3, 1, 1), tlsDefer + "matches no TLSA"},
		"an entry that exempts":    {all, `domains = {"example.net" = "opportunistic"}`, valid, "SERVFAIL", rcptOK},
		"a failed lookup":          {all, "", valid, "SERVFAIL", "451 4.7.5 Outbound TLS policy defer: mx.example.net: DNS lookup of TLSA*"},
	} {
		t.Run(name, func(t *testing.T) {
			mx := startRemote(t, firstIP, 0, script{cert: new(c.cert.TLS(nil))})
			r := startRelay(t, setup{
				port: mx.port, relayd: bounce, signed: c.signed, outbound: fmt.Sprintf("ca_file = %q\n%s", ca.File(), c.mode),
				zone: []string{fmt.Sprintf("_%d._tcp.mx.example.net TLSA %s", mx.port, c.tlsa)},
			})
			r.mail().say("RCPT TO:<b@example.net>", c.want)
		})
	}
}

func TestDANENamesTheTargetOfAnAliasBySNI(t *testing.T) {
	cert := testca.New(t).Issue("another.example")
	mx := startRemote(t, secondIP, 0, script{cert: new(cert.TLS(nil))})
	r := startRelay(t, setup{port: mx.port, signed: "example.net", zone: []string{
		"example.net MX 1 alias.example.net", "alias.example.net CNAME backup.example.net",
		fmt.Sprintf("_%d._tcp.backup.example.net TLSA %s", mx.port, cert.TLSA(3, 0, 2)),
	}})
	r.data().say(letter+".", dataOK).quit()
	if sni := mx.settle().sni; sni != "backup.example.net" || !r.reported()[0].Remote.DANE {
		t.Errorf("the SNI was %q; reported %+v", sni, r.reported())
	}
}
