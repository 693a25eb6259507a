package e2e_test

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/postern/postern/e2e/lab"
	"github.com/postern/postern/internal/testkit/proctest"
)

// signingSite has an RSA and an Ed25519 key from "postern dkim keygen", published
// as it prints them, and a policy that edits mail before it signs.
type signingSite struct {
	*lab.Lab
	postern  *lab.Postern
	inbox    *lab.Sink
	keys     string // their folder
	opendkim string // its configuration
}

const signingPolicy = `
hostname      = "mx.example.org"
local_domains = "example.org"
relay   = { enabled = true, networks = "127.0.0.1" }
message = { authentication_results = true }
rule = [
  { action = "header", header = "List-Id: <news.example.org>" },
  { action = "remove_header", header = "Reply-To" },
  { action = "replace_recipient", recipient = "alias@example.org", with = "a@other.example" },
  { action = "reject", recipient = "refused@other.example" },
  { name = "cron", action = "limit", sender = "cron@example.org", limit = { by = "sender.address", max = 1, per = "1h", unit = "recipients" } },
]
`

func newSigningSite(t *testing.T) *signingSite {
	t.Helper()
	proctest.Find(t, "dkimverify", "python3-dkim")
	proctest.Find(t, "opendkim", "opendkim")
	l := lab.New(t)
	s := &signingSite{Lab: l, inbox: l.Sink(), keys: filepath.Dir(l.WriteFile("keys/README", ""))}
	policy, records := signingPolicy, ""
	for _, kind := range []string{"rsa", "ed25519"} {
		printed := l.Run(t, lab.Binary(t, lab.Serve), "dkim", "keygen", "--domain", lab.Domain, "--selector", kind, "--type", kind,
			"--out", s.keys+"/"+kind+".example.org.pem", "--group", "Debian-exim")
		policy += printed[strings.Index(printed, "[[sign]]"):]
		line := regexp.MustCompile(`(?m)^.*_domainkey.*$`).FindString(printed)
		if err := l.DNS.Add(line); err != nil {
			t.Fatal(err)
		}
		text := strings.NewReplacer(`" "`, "", `"`, "").Replace(line[strings.Index(line, `"`) : strings.LastIndex(line, `"`)+1])
		records += kind + "._domainkey.example.org " + text + "\n"
	}
	s.opendkim = l.WriteFile("opendkim.conf", "Mode v\nTestDNSData file:"+l.WriteFile("records", records)+"\n")
	s.postern = l.Postern(policy + lab.BothDoors + `local_listen = "inet:127.0.0.1:10043"`).Start(lab.Serve)
	return s
}

var signatureField = regexp.MustCompile(`(?mi)^DKIM-Signature:.*\n(?:[ \t].*\n)*`)

// expectSigned has both verifiers check each signature of a message as it was
// delivered. Each sees one signature at a time, as it reports only one.
func (s *signingSite) expectSigned(t *testing.T, d lab.Delivery) {
	t.Helper()
	signatures := signatureField.FindAllString(d.Data, -1)
	if all := strings.Join(signatures, ""); len(signatures) != 2 || !strings.Contains(all, "a=rsa-sha256") || !strings.Contains(all, "a=ed25519-sha256") {
		t.Fatalf("want an RSA and an Ed25519 signature:\n%s", d.Data)
	}
	for i, signature := range signatures {
		signed := regexp.MustCompile(`[;\s]h=([^;]*)`).FindStringSubmatch(strings.ToLower(signature))[1]
		if from := regexp.MustCompile(`(^|[:\s])from\b`).FindAllString(signed, -1); len(from) != 2 {
			t.Errorf("From is not oversigned: %s", signature)
		}
		if !strings.Contains(signed, "subject") || !strings.Contains(signed, "list-id") {
			t.Errorf("the Subject and our own List-Id are not both signed: %s", signature)
		}
		dkimverify := s.Command("dkimverify", "--index", strconv.Itoa(i))
		dkimverify.Stdin = strings.NewReader(d.Data)
		if output, err := dkimverify.CombinedOutput(); err != nil {
			t.Errorf("dkimverify, signature %d: %v\n%s\n%s", i, err, output, d.Data)
		}
		alone := s.WriteFile("signed.eml", strings.Replace(d.Data, signatures[1-i], "", 1))
		if output, err := s.Command("opendkim", "-x", s.opendkim, "-t", alone).CombinedOutput(); !strings.Contains(string(output), "succeeded") {
			t.Errorf("opendkim, signature %d: %v\n%s\n%s", i, err, output, d.Data)
		}
	}
	if d.Header.Get("List-Id") == "" || d.Header.Get("Reply-To") != "" {
		t.Errorf("the edits were not made:\n%s", d.Data)
	}
}

// awkwardMail has what careless signers and MTAs change: folds of every kind,
// odd spacing and case, repeated and empty fields, and a ragged body.
const awkwardMail = "from:   \"Ann  Example\"\n\t <ann@example.org>\n" +
	"To: a@other.example,\n  b@other.example,\n\t\"C, D\" <c@other.example>\n" +
	"Reply-To: gone@example.org\n" +
	"Subject:no space,   then  \n \t folded\t\n" +
	"References:\n <1@example.org>\n <2@example.org>\n" +
	"In-Reply-To: <1@example.org>\nIn-Reply-To: <2@example.org>\n" +
	"List-Help:\n" +
	"Date: Mon, 21 Dec 2026 06:00:00 +0000\nMessage-ID: <3@example.org>\n" +
	"MIME-Version: 1.0\nContent-Type: text/plain;\n\tcharset=utf-8\nContent-Transfer-Encoding: 8bit\n" +
	"\n\nTrailing blanks  \t\n.a dot\n..\nFrom here, Grüße\n\n\n"

// terseMail leaves it to the MTA to complete and tidy the header.
const terseMail = "From: Ann E. O'Neil <ann@example.org>\nTo: a@other.example,b@other.example ,  c@other.example\nCc: d@other.example,e@other.example\nSubject: terse\n\nHello\n"

var signingMTAs = map[string]func(*testing.T, *signingSite) *lab.MTA{
	"Postfix": func(_ *testing.T, s *signingSite) *lab.MTA {
		return s.Postfix(lab.PostfixConfig{Postern: s.postern, Wiring: []string{"policy.cf", "milter.cf", "local-mail.cf"}, NextHop: s.inbox.Addr})
	},
	"sendmail": func(_ *testing.T, s *signingSite) *lab.MTA {
		return s.Sendmail(lab.SendmailConfig{Postern: s.postern, NextHop: s.inbox.Addr})
	},
	"Exim": func(t *testing.T, s *signingSite) *lab.MTA {
		return s.WiredExim(lab.WiredEximConfig{
			Postern: s.postern, NextHop: s.inbox.Addr, Transports: lab.Contrib(t, "exim/dkim.options"),
			Main: "POSTERN_KEY_FOLDER = " + s.keys + "\nPOSTERN_SELECTORS = rsa : ed25519 : unused\nPOSTERN_SIGN_FOR = 127.0.0.1",
		})
	},
}

func TestSigningVerifiesAsDelivered(t *testing.T) {
	t.Parallel()
	for name, start := range signingMTAs {
		t.Run(name, func(t *testing.T) {
			s := newSigningSite(t)
			mx := start(t, s)
			lab.Dial(t, "127.0.0.1", mx.Addr).Send(awkwardMail, "ann@example.org", "awkward@other.example").Expect("250")
			lab.Dial(t, "127.0.0.9", mx.Addr).LogIn().Send(terseMail, "ann@example.org", "terse@other.example").Expect("250")
			lab.Dial(t, "127.0.0.9", mx.Addr).Send(terseMail, "ann@example.org", "alias@example.org").Expect("250")
			lab.Dial(t, "127.0.0.1", mx.Addr).Send(lab.Message("not our From"), "ann@example.org", "foreign@other.example").Expect("250")

			s.expectSigned(t, s.inbox.Wait(t, "awkward@other.example"))
			s.expectSigned(t, s.inbox.Wait(t, "terse@other.example"))
			for _, recipient := range []string{"a@other.example", "foreign@other.example"} {
				if d := s.inbox.Wait(t, recipient); signatureField.MatchString(d.Data) {
					t.Errorf("the mail for %s was signed:\n%s", recipient, d.Data)
				}
			}
		})
	}
}

func TestSigningLocalMailWhichIsNeverRefused(t *testing.T) {
	s := newSigningSite(t)
	mx := signingMTAs["Postfix"](t, s)
	submit := func(text string, recipients ...string) {
		t.Helper()
		sendmail := s.Command("sendmail", append([]string{"-i", "-f", "cron@example.org"}, recipients...)...)
		sendmail.Env, sendmail.Stdin = append(os.Environ(), "MAIL_CONFIG="+mx.Dir), strings.NewReader(text)
		if output, err := sendmail.CombinedOutput(); err != nil {
			t.Fatalf("sendmail: %v\n%s", err, output)
		}
	}
	submit(awkwardMail, "awkward@other.example")
	s.expectSigned(t, s.inbox.Wait(t, "awkward@other.example"))

	// Postfix supplies From. The limit is used up, and a rule rejects one of these.
	submit("Subject: bare\n\nOutput\n", "refused@other.example", "alias@example.org", "root")
	s.expectSigned(t, s.inbox.Wait(t, "refused@other.example"))
	mx.WaitIdle(t)
	s.inbox.Expect(t, "bare", "refused@other.example", "a@other.example", "root@example.org")
	if d := s.postern.Daemon(lab.Serve).WaitDecision(t, `"recipient":"refused@other.example"`, `"stage":"message"`); d.Action != "accept" {
		t.Errorf("the log has %+v, want accept", d)
	}

	s.postern.Daemon(lab.Serve).Stop()
	submit(terseMail, "later@other.example")
	mx.WaitLog(t, fmt.Sprintf("connect to Milter service inet:%s:10043", s.postern.IP))
	waitQueuedFor(t, mx, "later@other.example")
	s.postern.Start(lab.Serve)
	submit(terseMail, "next@other.example") // wakes pickup, as its timer would in a minute
	if d := s.inbox.Wait(t, "later@other.example"); !signatureField.MatchString(d.Data) {
		t.Errorf("the mail that waited is not signed:\n%s", d.Data)
	}
}
