package policyd

import (
	"encoding/base64"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mailauth"
	"github.com/postern/postern/internal/policy/door"
)

func b64(text string) string { return base64.StdEncoding.EncodeToString([]byte(text)) }

func eximAsks(at stage, attributes string) string {
	usual := eximFirstLine + "protocol_state=" + string(at) + " client_address=203.0.113.5 instance=1 sender=" + b64("s@example.net") + " "
	return strings.Join(strings.Fields(usual+attributes), "\n") + "\n\n"
}

func TestEximRequests(t *testing.T) {
	d := start(t, `
[[rule]]
when = 'header("From") != "" && dmarc.result != "temperror"'
action = "reject"
`, `_dmarc.example.net TXT "v=DMARC1; p=reject"`)
	a, outside := b64("a@example.org"), "recipient="+b64("a@other.example")
	for _, step := range [][2]string{
		{eximAsks(atRcpt, outside+" helo_name="+b64("x\nsasl_username="+b64("ann"))), "refuse reply=" + b64("530")},
		{eximAsks(atRcpt, outside+" sasl_username="+b64("ann\n")), "relay end"},
		{eximAsks(atRcpt, "recipient_count=1000 recipient="+a), "refuse reply=" + b64("452")},
		{eximAsks("VRFY", outside+" sasl_username="+b64("ann")), "refuse reply=" + b64("451")},
		{eximAsks(atData, "instance=2 passed=1 recipients="+a), "refuse reply=" + b64("451")},
		{eximAsks(atData, "instance=3 passed=0 recipients="+a), "accept end"},
		{eximAsks(atData, "instance=5 passed=0 recipients="+b64(strings.Repeat("abuse@example.org, ", 1001))), "accept end"},
		{eximAsks(atRcpt, "instance=4 recipient="+a), "accept end"},
		{eximAsks(atData, "instance=4 passed=1 recipients="+a+" dkim_signers="+b64("example.net:@example.net")+
			" headers="+b64("From: s@example.net\n")+" padding="+strings.Repeat("x", 2*maxRequest)), "accept end"},
	} {
		m := d.dial().send(step[0])
		m.expect(step[1])
		m.expectEnd()
	}
	d.expectLogged("without calling postern_rcpt", 2)
	d.expectLogged("acl_smtp_dkim must call postern_dkim", 1)
}

func TestBadEximRequests(t *testing.T) {
	for cause, attributes := range map[string]string{
		"larger than 1024 KiB":         "headers=" + strings.Repeat("x", maxEximRequest),
		"helo_name: illegal base64":    "helo_name=a.example",
		"dkim: 2 fields, not 9":        "dkim=,",
		"check: it has no name":        "check=,,,",
		`is "maybe", not yes or no`:    "check=" + b64("spam") + "," + b64("maybe") + ",,",
		`is "Inf", not a number`:       "check=" + b64("spam") + ",," + b64("Inf") + ",",
		`passed: "-1" is not a number`: "passed=-1",
	} {
		if _, err := newReader(strings.NewReader(eximAsks(atData, attributes))).next(); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %v, want %s", err, cause)
		}
	}
}

func TestRouterNames(t *testing.T) {
	got := routerNames(`A@Example.ORG, "b, \"c\\"@example.org, d\,e@[192.0.2.1], Ü@example.org`)
	if want := []string{"a@example.org", `b, "c\@example.org`, "d,e@[192.0.2.1]", "Ü@example.org"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestEximDSNParameters(t *testing.T) {
	rcpt := address.Parse("a@example.org")
	for _, c := range []struct {
		command, orcpt string
		noNotice       bool
	}{
		{"RCPT TO:<a@example.org>", "", false},
		{"rcpt to: <a@example.org>  orcpt=rfc822;A+2Bb@example.org notify=never", "rfc822;A+2Bb@example.org", true},
		{"RCPT TO:a@example.org NOTIFY=DELAY,FAILURE ORCPT=x;<a>", "x;<a>", false},
		{`RCPT TO:<"a\" NOTIFY=NEVER ORCPT=x;y "@example.org>`, "", false},
	} {
		var got door.Envelope
		(&eximAttributes{command: c.command, mailCommand: `MAIL FROM:<" ENVID=no "@example.net> PRDR EnvID=Q+3D1`}).noteDSN(&got, rcpt)
		if got.ENVID != "Q+3D1" || got.ORCPT[rcpt] != c.orcpt || slices.Contains(got.NoNotice, rcpt) != c.noNotice {
			t.Errorf("%s: got %+v", c.command, got)
		}
	}
}

func TestReadEximHeader(t *testing.T) {
	long := "X-Long: x\n" + strings.Repeat(" x\n", eximHeaderLimit/3)
	for raw, want := range map[string]string{
		"":                                      "",
		"Received: id ID\nReceived: b\nTo: a\n": "Received To",
		"X-A: 1\nReceived: by mx\n\tid ID\n":    "X-A",
		"Received: relay\nReceived: id ID\n":    "Received Received",
		"To: a\nSubject: one\n two":             "To (cut)",
		"To: a\n: no\n name\nSubject: one\n":    "To Subject",
		"To: a\nSubj":                           "To (cut)",
		"Subject: one":                          "(cut)",
		"To: a\nnot a field\nSubject: hidden\n": "To (cut)",
		"To: a\n" + long:                        "To (cut)",
	} {
		header, cut := readEximHeader(raw, "ID")
		var got []string
		for _, field := range header {
			got = append(got, field.Name)
		}
		if cut {
			got = append(got, "(cut)")
		}
		if strings.Join(got, " ") != want {
			t.Errorf("%.60q: got %q, want %q", raw, got, want)
		}
	}
}

func TestEximPassThatDoesNotCount(t *testing.T) {
	now := time.Unix(2000, 0)
	sound := eximSignature{status: "pass", algorithm: "rsa-sha256", keyBits: "1024", signedNames: "To: FROM", expires: "2000", bodyLength: eximUnlimited}
	if got := sound.result(now); got != mailauth.Pass {
		t.Fatalf("a sound signature gives %s", got)
	}
	for name, spoil := range map[string]func(*eximSignature){
		"SHA-1":         func(s *eximSignature) { s.algorithm = "rsa-sha1" },
		"a short key":   func(s *eximSignature) { s.keyBits = "1023" },
		"From unsigned": func(s *eximSignature) { s.signedNames = "To:Resent-From" },
		"expired":       func(s *eximSignature) { s.expires = "1999" },
		"a body length": func(s *eximSignature) { s.bodyLength = "10" },
	} {
		s := sound
		if spoil(&s); s.result(now) != mailauth.PermError {
			t.Errorf("%s gives %s", name, s.result(now))
		}
	}
}
