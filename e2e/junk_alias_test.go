package e2e_test

import (
	"testing"

	"github.com/postern/postern/e2e/lab"
)

const junkEverySpammer = `
[message]
junk_to = "{local}+Junk@{domain}"

[[rule]]
sender = "spam.example"
action = "junk"
`

// expectCopies sends a message to one recipient, and checks where it ends up.
func (s postfixSite) expectCopies(t *testing.T, client *lab.Client, sender, recipient string, want ...string) {
	t.Helper()
	subject := sender + " to " + recipient
	client.Send(lab.Message(subject), sender, recipient).Expect("250")
	s.inbox.Wait(t, want[0])
	s.expectDelivered(t, subject, want...)
	for _, d := range s.inbox.WithSubject(subject) {
		if flag := d.Header.Get("X-Spam-Flag"); (flag == "YES") != (sender == "a@spam.example") {
			t.Errorf("the copy of %q for %q has X-Spam-Flag: %q", subject, d.Recipients, flag)
		}
	}
}

const virtualAliases = `virtual_alias_maps = inline:{ sales@example.org=x@other.example, info@example.org=bob@example.org,
  { team@example.org = carol@example.org, y@other.example } }
`

func TestJunkTagStaysOffAnOutsideAddressInPostfix(t *testing.T) {
	t.Parallel()
	wiredByInit := func(settings string) func(*testing.T) postfixSite {
		return func(t *testing.T) postfixSite {
			s := startStack(lab.New(t), virtualAliases+settings)
			s.wire(t, "make this false.\nshadow = true", "", "# junk_to", "junk_to", `action = "reject"`, `action = "junk"`)
			return s.postfixSite
		}
	}
	for name, start := range map[string]func(*testing.T) postfixSite{
		"contrib": func(t *testing.T) postfixSite {
			l := lab.New(t)
			s := postfixSite{postern: l.Postern(officePolicy + junkEverySpammer + lab.BothDoors).Start(lab.Serve), inbox: l.Sink()}
			s.mx = l.Postfix(lab.PostfixConfig{Postern: s.postern, NextHop: s.inbox.Addr, Wiring: []string{"policy.cf", "milter.cf", "junk.cf"}, Settings: virtualAliases})
			return s
		},
		"init": wiredByInit(""),
		"init, with a content filter": wiredByInit(`content_filter = scan:[{ip}]:10025
scan unix - - y - - smtp
10025 inet n - y - - smtpd -o content_filter= -o mynetworks=127.0.0.0/8
`),
	} {
		t.Run(name, func(t *testing.T) {
			s := start(t)
			client := lab.Dial(t, strangerIP, s.mx.Addr)
			s.expectCopies(t, client, "a@spam.example", "info@example.org", "bob+Junk@example.org")
			s.expectCopies(t, client, "a@spam.example", "team@example.org", "carol+Junk@example.org", "y@other.example")
			s.expectCopies(t, client, "a@spam.example", "sales@example.org", "x@other.example")

			// The site's own tags go where they went, and so does a stranger's "+junk".
			s.expectCopies(t, client, outsideSender, "info+shop@example.org", "bob+shop@example.org")
			s.expectCopies(t, client, outsideSender, "sales+shop@example.org", "x+shop@other.example")
			s.expectCopies(t, client.LogIn(), lab.Login, "z+junk@other.example", "z+junk@other.example")
		})
	}
}

func TestJunkLeavesMarkedByWayOfEtcAliases(t *testing.T) {
	l := lab.New(t)
	s := postfixSite{postern: l.Postern(officePolicy + junkEverySpammer + lab.BothDoors).Start(lab.Serve), inbox: l.Sink()}
	s.mx = l.Postfix(lab.PostfixConfig{Postern: s.postern, NextHop: s.inbox.Addr, Wiring: wiredBoth.files,
		Settings: "local_transport = local\nalias_maps = inline:{sales=x@other.example}\n"})
	s.expectCopies(t, lab.Dial(t, strangerIP, s.mx.Addr), "a@spam.example", "sales@example.org", "x@other.example")
}

// sendmail needs no wiring for it: its tables pass a tag on only where an entry says %2 or %3.
func TestJunkTagStaysOffAnOutsideAddressInSendmail(t *testing.T) {
	l := lab.New(t)
	s := postfixSite{postern: l.Postern(officePolicy + junkEverySpammer + lab.MilterdAlone).Start(lab.Milterd), inbox: l.Sink()}
	table := l.WriteFile("virtusertable", "sales@example.org x@other.example\ninfo@example.org bob%3@mailbox.example\n")
	s.mx = l.Sendmail(lab.SendmailConfig{Postern: s.postern, NextHop: s.inbox.Addr,
		Settings: "FEATURE(`virtusertable', `text -k0 -v1 " + table + "')\nVIRTUSER_DOMAIN(`example.org')"})
	client := lab.Dial(t, strangerIP, s.mx.Addr)
	s.expectCopies(t, client, "a@spam.example", "sales@example.org", "x@other.example")
	s.expectCopies(t, client, "a@spam.example", "info@example.org", "bob+Junk@mailbox.example")
}
