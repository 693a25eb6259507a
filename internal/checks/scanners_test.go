package checks

import (
	"encoding/base64"
	"io"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/emersion/go-msgauth/dkim"

	"github.com/postern/postern/check"
	"github.com/postern/postern/internal/testkit/redistest"
	"github.com/postern/postern/internal/testkit/scannertest"
)

func TestRspamd(t *testing.T) {
	t.Parallel()
	rspamd := scannertest.Rspamd(t)
	c := configure(t, Deps{}, at("rspamd", rspamd.Addr))

	expect(t, c, newMail("hello"), check.Result{Action: "no action"})
	expect(t, c, newMail(filler(1<<20)+scannertest.Middling),
		check.Result{Hit: true, Score: scannertest.MiddlingScore, Action: "add header", Symbols: []string{"MIDDLING"}})
	expect(t, c, newMail(scannertest.GTUBE),
		check.Result{Hit: true, Score: 15, Action: "reject", Symbols: []string{"GTUBE"}, Text: "Gtube pattern"})
	rspamd.WaitOutput("qid=4F2A ip=203.0.113.9 helo=helo.example.org name=out.example.org user=undef from=ann@example.org rcpts=bob@example.net,eve@example.net")

	odd := newMail("")
	odd.Sender, odd.Client = "", check.Client{IP: netip.MustParseAddr("2001:db8::9"), Helo: "a\r\nIP: 127.0.0.1", Login: "ann"}
	expect(t, configure(t, Deps{}, at("rspamd", rspamd.Addr+"/checkv2")), odd, check.Result{Action: "no action"})
	rspamd.WaitOutput("ip=2001:db8::9 helo=a")
	rspamd.WaitOutput("user=ann")

	// Over its own limit rspamd hangs up without a word.
	large := newMail(filler(scannertest.OwnLimit))
	if got := run(t, c, large); !got.Oversize || got.Hit {
		t.Errorf("over max_message: %+v", got)
	}
	if got := run(t, configure(t, Deps{}, at("rspamd", rspamd.Addr)+"max_size = '2MB'"), large); !got.Oversize || got.Hit {
		t.Errorf("over max_size: %+v", got)
	}
	expectKilledInMidAnswer(t, "rspamd", rspamd.Addr, newMail("hello"), `"action":"no action"`, rspamd.Kill)
}

func TestRspamdWithGreylisting(t *testing.T) {
	t.Parallel()
	c := configure(t, Deps{}, at("rspamd", scannertest.GreylistingRspamd(t, redistest.Start(t).URL()).Addr))
	// At a retry that comes too early, rspamd gives up before it has a score.
	for _, attempt := range []string{"first", "too early"} {
		got := run(t, c, newMail(scannertest.Middling))
		if !got.Hit || got.Score != scannertest.MiddlingScore || got.Action != "soft reject" {
			t.Errorf("spam, %s: %+v", attempt, got)
		}
	}
	if got := run(t, c, newMail("hello")); got.Hit || got.Action != "soft reject" {
		t.Errorf("good mail with the same envelope: %+v", got)
	}
}

func TestSpamd(t *testing.T) {
	t.Parallel()
	spamd := scannertest.Spamd(t,
		`header CLIENT X-Spam-Relays-Untrusted =~ /^\[ ip=203.0.113.9 rdns=out.example.org helo=helo.example.org by=mx.example.net /`,
		`header NAMELESS X-Spam-Relays-Untrusted =~ /^\[ ip=2001:db8::9 rdns= /`,
		`header LOGIN X-Spam-Relays-Trusted =~ /auth=ESMTPSA/`,
		`header SENDER EnvelopeFrom =~ /^ann\@example.org$/`,
		`score CLIENT -1`, `score NAMELESS -1`, `score SENDER -1`, `score LOGIN -1`,
		`trusted_networks 192.0.2.0/24`)
	c := configure(t, Deps{}, at("spamd", spamd.Addr)+"user = 'nobody'")

	expect(t, c, newMail("hello"), check.Result{Score: -2, Symbols: []string{"CLIENT", "SENDER"}, Text: "CLIENT,SENDER"})
	if got := run(t, c, newMail(scannertest.GTUBE)); !got.Hit || got.Score != 998 || !slices.Contains(got.Symbols, "GTUBE") {
		t.Errorf("GTUBE: %+v", got)
	}
	for _, helo := range []string{"", "[192.0.2.1]", "192.0.2.1", "x (x [192.0.2.1]) by y", "x\r\nReceived: from x"} {
		mail := newMail("hello")
		mail.Sender, mail.Client = "", check.Client{IP: netip.MustParseAddr("2001:db8::9"), Helo: helo}
		if got := run(t, c, mail); got.Text != "NAMELESS" {
			t.Errorf("HELO %q hid the client: %+v", helo, got)
		}
	}
	loggedIn := newMail("")
	loggedIn.Client.Login, loggedIn.Client.TLS = "ann", true
	if got := run(t, c, loggedIn); !slices.Contains(got.Symbols, "LOGIN") {
		t.Errorf("the login was not seen: %+v", got)
	}
	expectKilledInMidAnswer(t, "spamd", spamd.Addr, newMail("hello"), "CLIENT,", spamd.Kill)
}

func TestClamd(t *testing.T) {
	t.Parallel()
	clamd := scannertest.Clamd(t)
	c := configure(t, Deps{}, at("clamd", clamd.Addr)+"on_oversize = 'hit'")

	expect(t, c, newMail("hello"), check.Result{})
	expect(t, c, newMail(filler(1<<20)+scannertest.Virus),
		check.Result{Hit: true, Text: scannertest.VirusName, Symbols: []string{scannertest.VirusName}})
	attached := "Content-Type: multipart/mixed; boundary=b\r\n\r\n--b\r\nContent-Type: application/octet-stream\r\n" +
		"Content-Transfer-Encoding: base64\r\n\r\n" + base64.StdEncoding.EncodeToString([]byte(scannertest.Virus)) + "\r\n--b--\r\n"
	for _, top := range []string{"", "X-Mailer: x\r\n", "GIF89a: x\r\n", "DKIM-Signature: " + strings.Repeat("x\r\n ", 2000) + "x\r\nFrom: a@example.org\r\n"} {
		mail := newMail("")
		mail.Open = func() io.Reader { return strings.NewReader(top + attached) }
		if got := run(t, c, mail); got.Text != scannertest.VirusName {
			t.Errorf("the attachment was missed below %.20q: %+v", top, got)
		}
	}
	for _, size := range []int{scannertest.OwnLimit, 10 * scannertest.OwnLimit} {
		if got := run(t, c, newMail(filler(size))); !got.Oversize || !got.Hit {
			t.Errorf("%d bytes, over clamd's own limit: %+v", size, got)
		}
	}
	expectKilledInMidAnswer(t, "clamd", clamd.Addr, newMail("hello"), "stream: OK", clamd.Kill)
}

func TestPostgrey(t *testing.T) {
	t.Parallel()
	postgrey := scannertest.Postgrey(t, "friend.example")
	c := configure(t, Deps{}, at("policy", postgrey.Addr))

	mail := newMail("")
	mail.Client.Helo = "x\nclient_name=friend.example"
	expect(t, c, mail, check.Result{Hit: true, Action: "defer", Text: "Greylisted"})
	postgrey.WaitOutput("client_name=out.example.org, client_address=203.0.113.9")
	mail.Client.Name = "friend.example"
	expect(t, c, mail, check.Result{Action: "continue"})
	expectKilledInMidAnswer(t, "policy", postgrey.Addr, mail, "action=DUNNO\n", postgrey.Kill)
}

func TestOpenDKIM(t *testing.T) {
	t.Parallel()
	opendkim, record := scannertest.OpenDKIM(t, "192.0.2.10")
	c := configure(t, Deps{}, at("milter", opendkim.Addr))
	body := filler(200 << 10)

	// It signs only for its own client, and the signature covers every byte.
	sign := func(mail *check.Mail) []check.Field {
		t.Helper()
		got := run(t, c, mail)
		if got.Hit || len(got.Header) != 1 || got.Header[0].Name != "DKIM-Signature" {
			t.Fatalf("not signed: %+v", got)
		}
		return got.Header
	}
	var signature []check.Field
	for _, text := range []string{"", body} {
		mail := newMail(text)
		mail.Client.IP = netip.MustParseAddr("192.0.2.10")
		signature = sign(mail)
		options := &dkim.VerifyOptions{LookupTXT: func(string) ([]string, error) { return []string{record}, nil }}
		if got, err := dkim.VerifyWithOptions(newMail(text, signature...).Open(), options); err != nil || got[0].Err != nil {
			t.Errorf("the signature over %d bytes: %+v, %v", len(text), got[0], err)
		}
	}
	loggedIn := newMail("hello")
	loggedIn.Client.Login = "ann"
	sign(loggedIn)

	unknown := newMail("hello")
	unknown.Client = check.Client{}
	expect(t, c, unknown, check.Result{Action: "continue"})
	huge := check.Field{Name: "X-Huge", Value: strings.Repeat(" 0123456789abcdef\r\n", 5000) + " end"}
	run(t, c, newMail("hello", huge))
	got := run(t, c, newMail(body, signature...))
	if got.Hit || len(got.Header) != 1 || !strings.HasPrefix(got.Header[0].Value, " mx.example.net;\r\n\tdkim=pass") {
		t.Errorf("a good signature: %+v", got)
	}
	if got := run(t, c, newMail("altered", signature...)); !got.Hit || got.Action != "reject" || got.Text != "bad DKIM signature data" {
		t.Errorf("a bad signature: %+v", got)
	}
	expectKilledInMidAnswer(t, "milter", opendkim.Addr, loggedIn, "DKIM-Signature", opendkim.Kill)
}
