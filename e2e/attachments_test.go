package e2e_test

import (
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/postern/postern/e2e/lab"
	"github.com/postern/postern/internal/testkit/mailtest"
)

const (
	accounting = "accounting@example.org"
	developer  = "dev@example.org"
	noPrograms = "This mailbox takes no programs"
)

// programsRecipe is the recipe's rules, without its doors and its tests.
func programsRecipe(t *testing.T) string {
	t.Helper()
	text, err := os.ReadFile("../examples/recipes/no-programs.toml")
	if err != nil {
		t.Fatal(err)
	}
	_, rules, _ := strings.Cut(string(text), "[milterd]\n")
	rules, _, _ = strings.Cut(rules, "[[test]]")
	return rules
}

func withParts(subject string, parts ...string) string {
	return "From: ann@example.net\nSubject: " + subject + "\nMIME-Version: 1.0\n" + mailtest.Multipart(append([]string{"\nPlease pay."}, parts...)...)
}

func TestAProgramInAZipReachesOnlyOneMailbox(t *testing.T) {
	for _, name := range []string{"Postfix", "Sendmail"} {
		t.Run(name, func(t *testing.T) {
			l, policy := lab.New(t), eximBase+programsRecipe(t)
			var mx *lab.MTA
			var inbox *lab.Sink
			if name == "Sendmail" {
				_, mx, inbox = startGuardedSendmail(l, policy)
			} else {
				inbox = l.Sink()
				mx = l.Postfix(lab.PostfixConfig{Postern: l.Postern(policy+lab.BothDoors).Start(lab.Policyd, lab.Milterd), Wiring: []string{"policy.cf", "milter.cf"}, NextHop: inbox.Addr})
			}
			text := withParts("invoice", mailtest.Attachment("Invoice.zip", mailtest.Zip("Invoice.PDF.exe", mailtest.Program)))
			c := lab.Dial(t, strangerIP, mx.Addr)

			// The client does as an MTA would: it comes again for whoever was told to wait.
			c.Send(text, outsideSender, developer, accounting).Expect("451")
			c.Mail(outsideSender).Expect("250")
			var now, later []string
			for _, to := range []string{developer, accounting} {
				if c.Rcpt(to).Code == 250 {
					now = append(now, to)
				} else {
					later = append(later, to)
				}
			}
			if len(now) != 1 {
				t.Fatalf("the second attempt takes %q", now)
			}
			replies := map[string]lab.Reply{now[0]: c.Data(text), later[0]: c.Send(text, outsideSender, later...)}
			replies[accounting].Expect("550 5.7.1", noPrograms)
			replies[developer].Expect("250")

			c.Send(withParts("minutes", mailtest.Attachment("a.zip", mailtest.Zip("Minutes.txt", "none"))), outsideSender, accounting).Expect("250")
			inbox.Wait(t, developer)
			inbox.Wait(t, accounting)
			mx.WaitIdle(t)
			inbox.Expect(t, "invoice", developer)
			inbox.Expect(t, "minutes", accounting)
		})
	}
}

func TestEximNamesAttachments(t *testing.T) {
	s := startEximSite(lab.New(t), programsRecipe(t), lab.WiredEximConfig{Main: lab.Contrib(t, "exim/mime.conf")})
	exe := mailtest.Attachment("Invoice.PDF.exe", mailtest.Program)
	const disposition = "Content-Disposition: attachment; "
	for subject, part := range map[string]string{
		"plain":     exe,
		"forwarded": "Content-Type: message/rfc822\n\n" + withParts("inner", exe),
		"by type":   "Content-Type: application/octet-stream; name=a.EXE.\n\nx",
		"RFC 2047":  disposition + "filename=\"=?koi8-r?B?896j1C5leGU=?=\"\n\nx",
		"RFC 2231":  disposition + "filename*0*=iso-8859-1''Gr%F6%DFe; filename*1*=%2Eexe\n\nx",
		"long":      disposition + "filename=\"" + strings.Repeat("${x}ä", 100) + ".exe\"\n\nx",
	} {
		eximPRDR(s.dial(t), withParts(subject, part), accounting, "550 5.7.1 "+noPrograms, developer, "250").Expect("250")
		s.expectDelivered(t, subject, developer)
	}

	c := s.dial(t)
	c.Send(withParts("alone", exe), eximSender, accounting).Expect("550", noPrograms)
	c.Send(withParts("padded", append(slices.Repeat([]string{"\nx"}, 600), exe)...), eximSender, accounting).Expect("550", "cannot be checked")
	c.Send(withParts("document", mailtest.Attachment("a.pdf", "%PDF-1.4")), eximSender, accounting).Expect("250")
	c.Send(lab.Message("no MIME"), eximSender, accounting).Expect("250")
	s.expectDelivered(t, "document", accounting)
}

func TestEximWithoutItsMIMEACLSaysSo(t *testing.T) {
	s := startEximSite(lab.New(t), programsRecipe(t), lab.WiredEximConfig{})
	s.dial(t).Send(withParts("unseen", mailtest.Attachment("a.exe", mailtest.Program)), eximSender, accounting).Expect("250")
	s.postern.Daemon(lab.Policyd).WaitDecision(t, "acl_smtp_mime = postern_mime")
}
