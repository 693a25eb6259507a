package e2e_test

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/postern/postern/e2e/lab"
	"github.com/postern/postern/internal/mailauth/dkim"
	"github.com/postern/postern/internal/testkit/proctest"
)

// publishKey has "postern dkim keygen" write a key, and publishes the record that it prints.
func publishKey(t *testing.T, l *lab.Lab, domain, selector, path string) {
	t.Helper()
	printed := l.Run(t, lab.Binary(t, lab.Serve), "dkim", "keygen", "--domain", domain, "--selector", selector, "--out", path)
	if err := l.DNS.Add(regexp.MustCompile(`(?m)^.*_domainkey.*$`).FindString(printed)); err != nil {
		t.Fatal(err)
	}
}

// expectSignedAs has dkimverify check the one signature of a delivered message.
func expectSignedAs(t *testing.T, l *lab.Lab, d lab.Delivery, domain, selector string) {
	t.Helper()
	if signatures := d.Header["Dkim-Signature"]; len(signatures) != 1 || !strings.Contains(signatures[0], "d="+domain+"; s="+selector+";") {
		t.Fatalf("want one signature, by %s of %s:\n%s", selector, domain, d.Data)
	}
	dkimverify := l.Command(proctest.Find(t, "dkimverify", "python3-dkim"))
	dkimverify.Stdin = strings.NewReader(d.Data)
	if output, err := dkimverify.CombinedOutput(); err != nil {
		t.Errorf("dkimverify: %v\n%s\n%s", err, output, d.Data)
	}
}

func TestSigningTenThousandDomainsOfWhichOneKeyIsBroken(t *testing.T) {
	l := lab.New(t)
	postern := l.Postern(`
local_domains = "file:domains.txt"
relay = { enabled = true, networks = "127.0.0.1" }
sign  = [{ domain = "*", selector = "mail", key = "keys/{domain}/{selector}.private" }]
` + lab.BothDoors + `local_listen = "inet:127.0.0.1:10043"`)
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	keyOf := func(domain string) string { return filepath.Dir(postern.Config) + "/keys/" + domain + "/mail.private" }
	var domains strings.Builder
	for n := range 10_000 {
		domain := fmt.Sprintf("d%d.example", n)
		key, err := dkim.GenerateKey(dkim.Ed25519, 0)
		check(err)
		pem, err := key.PEM()
		check(err)
		check(os.MkdirAll(filepath.Dir(keyOf(domain)), 0o700))
		check(os.WriteFile(keyOf(domain), pem, 0o600))
		if n%5000 == 0 {
			check(l.DNS.Add("mail._domainkey." + domain + ` TXT "` + key.Record() + `"`))
		}
		domains.WriteString(domain + "\n")
	}
	postern.WriteFile("domains.txt", domains.String()+"keyless.example\n")
	check(os.WriteFile(keyOf("d7.example"), []byte("damaged"), 0o600))
	daemon := postern.Start(lab.Serve).Daemon(lab.Serve)
	inbox := l.Sink()
	mx := l.Postfix(lab.PostfixConfig{Postern: postern, Wiring: []string{"policy.cf", "milter.cf", "local-mail.cf"}, NextHop: inbox.Addr})
	from := func(domain string) string { return "From: ann@" + domain + "\nSubject: hello\n\nHello\n" }
	send := func(domain, recipient string) lab.Reply {
		return lab.Dial(t, "127.0.0.9", mx.Addr).LogIn().Send(from(domain), "ann@"+domain, recipient)
	}
	submit := func(domain, recipient string) {
		sendmail := l.Command("sendmail", "-f", "ann@"+domain, recipient)
		sendmail.Env, sendmail.Stdin = append(os.Environ(), "MAIL_CONFIG="+mx.Dir), strings.NewReader(from(domain))
		check(sendmail.Run())
	}

	send("d7.example", "early@other.example").Expect("451 4.3.0")
	if d := daemon.WaitDecision(t, `"rule":"sign"`); !d.Fault || !strings.Contains(d.Reason, keyOf("d7.example")) {
		t.Errorf("the log does not name the broken key: %+v", d)
	}
	submit("d7.example", "waited@other.example")
	daemon.WaitDecision(t, `"rule":"sign"`, "waited@other.example")
	for _, domain := range []string{"d0.example", "d5000.example"} {
		send(domain, domain+"@other.example").Expect("250")
		expectSignedAs(t, l, inbox.Wait(t, domain+"@other.example"), domain, "mail")
	}
	for _, recipient := range []string{"first@other.example", "second@other.example"} {
		send("keyless.example", recipient).Expect("250")
		if d := inbox.Wait(t, recipient); signatureField.MatchString(d.Data) {
			t.Errorf("mail without a key was signed:\n%s", d.Data)
		}
	}
	daemon.WaitDecision(t, "second@other.example", `"stage":"message"`)
	if warnings := daemon.Lines(`"msg":"no DKIM key"`); len(warnings) != 1 || !strings.Contains(warnings[0], "keyless.example") {
		t.Errorf("want one warning, of keyless.example: %q", warnings)
	}

	// A new key needs no reload. Local mail has waited for it in Postfix's maildrop queue.
	check(os.Remove(keyOf("d7.example")))
	publishKey(t, l, "d7.example", "mail", keyOf("d7.example"))
	send("d7.example", "mended@other.example").Expect("250")
	submit("d0.example", "next@other.example") // wakes pickup, as its timer would in a minute
	expectSignedAs(t, l, inbox.Wait(t, "mended@other.example"), "d7.example", "mail")
	expectSignedAs(t, l, inbox.Wait(t, "waited@other.example"), "d7.example", "mail")
	postern.Run(t, "dkim", "check", "d7.example", "d5000.example")
}
