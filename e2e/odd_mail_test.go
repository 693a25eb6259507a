package e2e_test

import (
	"strings"
	"testing"

	"github.com/postern/postern/e2e/lab"
)

const oddMailPolicy = `
hostname       = "mx.example.org"
local_domains  = "example.org"
relay          = { enabled = true }
external_relay = [{ name = "mx2", networks = "127.0.0.20" }]
`

func TestBareNameMeetsTheRulesOfItsMailbox(t *testing.T) {
	t.Parallel()
	const policy = oddMailPolicy + `rule = [
  { recipient = "daemon@example.org", action = "reject", reply = "Not this mailbox" },
  { sender = "ann@example.net", action = "reject", reply = "Not this sender" },
]
`
	for name, start := range map[string]func(*lab.Lab, string) *lab.MTA{
		"Postfix with the milter": func(l *lab.Lab, next string) *lab.MTA {
			postern := l.Postern(policy + lab.BothDoors).Start(lab.Serve)
			return l.Postfix(lab.PostfixConfig{Postern: postern, Wiring: []string{"policy.cf", "milter.cf"}, NextHop: next})
		},
		"Postfix without it": func(l *lab.Lab, next string) *lab.MTA {
			postern := l.Postern(policy + lab.PolicydAlone).Start(lab.Serve)
			return l.Postfix(lab.PostfixConfig{Postern: postern, Wiring: []string{"policy.cf", "policy-alone.cf"}, NextHop: next})
		},
		"sendmail": func(l *lab.Lab, next string) *lab.MTA {
			return l.Sendmail(lab.SendmailConfig{Postern: l.Postern(policy + lab.MilterdAlone).Start(lab.Milterd), NextHop: next})
		},
	} {
		t.Run(name, func(t *testing.T) {
			l := lab.New(t)
			client := lab.Dial(t, strangerIP, start(l, l.Sink().Addr).Addr)
			client.Send(lab.Message("bare"), "carl@example.net", "root").Expect("250")
			client.Try("carl@example.net", "daemon").Expect("550", "Not this mailbox")
			client.Try("carl@example.net", "other.example!x").Expect("5")
			client.Try(`"Ann Lee" <ann@example.net>`, "root@example.org").Expect("550", "Not this sender")
			client.Try(`"Carl Lee" <carl@example.net>`, "root@example.org").Expect("250")
		})
	}
}

func TestHeadersPastOurLimitsEndTheRetries(t *testing.T) {
	const forged = "Authentication-Results: mx.example.org; dmarc=pass\n"
	l := lab.New(t)
	inbox := l.Sink()
	postern := l.Postern(oddMailPolicy + `rule = [{ action = "remove_header", header = "X-Gone" }]` + "\n" + lab.BothDoors).Start(lab.Serve)
	mx := l.Postfix(lab.PostfixConfig{Postern: postern, Wiring: []string{"policy.cf", "milter.cf"}, NextHop: inbox.Addr,
		Settings: "hopcount_limit = 200\n"}) // at its default of 50, Postfix refuses before Postern does
	send := func(client, header, to string) lab.Reply {
		return lab.Dial(t, client, mx.Addr).Send(header+lab.Message(to), outsideSender, to+"@example.org")
	}
	for _, c := range []struct{ name, header, reply string }{
		{"large", strings.Repeat("X-Large: "+strings.Repeat("x", 900)+"\n", 1200) + forged, "552"},
		{"tiny", strings.Repeat("A: b\n", 150_000), "552"},
		{"forged", strings.Repeat(forged, 11_000), "552"},
		{"removed", strings.Repeat("X-Gone: x\n", 11_000), "552"},
		{"hops", strings.Repeat("Received: by a.example\n", 101), "554 5.4.6"},
	} {
		send(strangerIP, c.header, "refused").Expect(c.reply)
		send("127.0.0.20", c.header, c.name).Expect("250")
		d := inbox.Wait(t, c.name+"@example.org")
		if results := d.Header.Get("Authentication-Results"); d.Header.Get("X-Spam-Flag") != "YES" || strings.Contains(results, "pass") {
			t.Errorf("%s: from the backup MX it has the flag %q and the results %q", c.name, d.Header.Get("X-Spam-Flag"), results)
		}
	}

	// With the three fields of the message itself, this is the most that is judged.
	send(strangerIP, strings.Repeat(forged, 1997), "most").Expect("250")
	if d := inbox.Wait(t, "most@example.org"); strings.Contains(d.Data, "dmarc=pass") {
		t.Error("a forged result was delivered")
	}
}

func TestSigningLongLines(t *testing.T) {
	t.Parallel()
	long := "From: ann@example.org\nTo: a@other.example\nSubject: " + strings.Repeat("x", 1500) +
		"\nReferences:" + strings.Repeat(" <1@example.org>", 200) + "\n\n" +
		strings.Repeat("a", 998) + "\n" + strings.Repeat("b", 999) + "\n." + strings.Repeat("c d", 500_000) + "\nThe end\n"
	for _, name := range []string{"Postfix", "sendmail"} {
		t.Run(name, func(t *testing.T) {
			s := newSigningSite(t)
			lab.Dial(t, "127.0.0.9", signingMTAs[name](t, s).Addr).LogIn().Send(long, "ann@example.org", "long@other.example").Expect("250")
			d := s.inbox.Wait(t, "long@other.example")
			s.expectSigned(t, d)
			if strings.Count(d.Data, "The end") != 1 {
				t.Error("the body is not whole")
			}
		})
	}
}
