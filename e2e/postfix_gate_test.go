package e2e_test

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/d--j/go-milter"

	"github.com/postern/postern/e2e/lab"
)

type gateCase struct {
	name           string
	client, sender string
	loggedIn       bool
	code, text     string
}

const gatePeers = `
[proxy]
networks   = ["127.0.10.200"]
on_missing = "continue"

[[external_relay]]
name     = "mx2"
networks = ["127.0.20.2"]

[[rule]]
name   = "no rule opens the gate"
action = "accept"
`

// gateTable has every row of the gate, under the [relay] section that shows it.
var gateTable = []struct {
	name, relay string
	cases       []gateCase
}{
	{"relay off", `networks = ["127.0.10.0/24"]`, []gateCase{
		{"stranger", strangerIP, outsideSender, false, "550 5.7.1", "Relay access denied"},
		{"login", strangerIP, lab.Login, true, "550 5.7.1", "Relay access denied"},
		{"listed network", officeIP, lab.Login, false, "550 5.7.1", "Relay access denied"},
	}},
	{"logins required", `enabled = true
networks = ["127.0.10.0/24"]`, []gateCase{
		{"external relay", "127.0.20.2", outsideSender, false, "550 5.7.1", "Relay access denied"},
		{"external relay with a login", "127.0.20.2", outsideSender, true, "550 5.7.1", "Relay access denied"},
		{"login", strangerIP, lab.Login, true, "250", ""},
		{"listed network", officeIP, outsideSender, false, "250", ""},
		{"proxy in a listed network", "127.0.10.200", lab.Login, false, "530 5.7.0", "Authentication required"},
		{"stranger", strangerIP, outsideSender, false, "530 5.7.0", "Authentication required"},
		{"stranger with our sender", strangerIP, lab.Login, false, "530 5.7.0", "Authentication required"},
		{"stranger with no sender", strangerIP, "", false, "530 5.7.0", "Authentication required"},
		{"Postfix's own mynetworks", "127.0.0.1", lab.Login, false, "530 5.7.0", "Authentication required"},
	}},
	{"allowed senders", `enabled = true
require_auth = false
allowed_sender_domains = ["partner.example"]`, []gateCase{
		{"allowed sender", strangerIP, "app@partner.example", false, "250", ""},
		{"allowed sender through a proxy", "127.0.10.200", "app@partner.example", false, "550 5.7.1", "Relay access denied"},
		{"allowed domain in the local part", strangerIP, `"app@partner.example"@example.net`, false, "550 5.7.1", "Relay access denied"},
		{"other sender", strangerIP, outsideSender, false, "550 5.7.1", "Relay access denied"},
		{"no sender", strangerIP, "", false, "550 5.7.1", "Relay access denied"},
	}},
	{"allowed senders with SPF", `enabled = true
require_auth = false
require_spf = true
allowed_sender_domains = ["partner.example"]`, []gateCase{
		{"SPF passes", "127.0.30.3", "app@partner.example", false, "250", ""},
		{"SPF fails", strangerIP, "app@partner.example", false, "550 5.7.1", "Relay access denied"},
	}},
}

// eachGatePolicy calls story with a new lab for each part of gateTable.
func eachGatePolicy(t *testing.T, story func(t *testing.T, l *lab.Lab, policy string, cases []gateCase)) {
	t.Parallel()
	for _, part := range gateTable {
		t.Run(part.name, func(t *testing.T) {
			l := lab.New(t, `partner.example TXT "v=spf1 ip4:127.0.30.3 -all"`)
			story(t, l, "local_domains = \"example.org\"\n[relay]\n"+part.relay+gatePeers, part.cases)
		})
	}
}

// tellGateCases tries each case in a real session, and follows the mail.
func tellGateCases(t *testing.T, mx *lab.MTA, inbox *lab.Sink, cases []gateCase) {
	for _, tc := range cases {
		t.Run(tc.name, func(t *testing.T) {
			c := lab.Dial(t, tc.client, mx.Addr)
			if tc.loggedIn {
				c.LogIn()
			}
			c.Mail(tc.sender).Expect("250")
			c.Rcpt(outsideRecipient).Expect(tc.code, tc.text)
			c.Rcpt("bob@example.org").Expect("250")
			c.Data(lab.Message(tc.name)).Expect("250")

			want := []string{"bob@example.org"}
			if tc.code == "250" {
				want = append(want, outsideRecipient)
			}
			mx.WaitIdle(t)
			inbox.Expect(t, tc.name, want...)
		})
	}
}

func TestPostfixGivesEveryRowOfTheGate(t *testing.T) {
	eachPostfixWiring(t, func(t *testing.T, w postfixWiring) {
		eachGatePolicy(t, func(t *testing.T, l *lab.Lab, policy string, cases []gateCase) {
			s := w.start(l, policy)
			tellGateCases(t, s.mx, s.inbox, cases)
		})
	})
}

// Postfix does not tell a milter of recipients that policyd has refused.
func TestMilterdGivesEveryRowOfTheGateAtItsSocket(t *testing.T) {
	eachGatePolicy(t, func(t *testing.T, l *lab.Lab, policy string, cases []gateCase) {
		postern := l.Postern(policy + lab.BothDoors).Start(lab.Milterd)
		for _, tc := range cases {
			got := askMilterdToRelay(t, postern.IP+":10041", tc)
			if want := strings.TrimSpace(tc.code + " " + tc.text); got != want {
				t.Errorf("%s: got %q, want %q", tc.name, got, want)
			}
		}
	})
}

func askMilterdToRelay(t *testing.T, addr string, tc gateCase) string {
	t.Helper()
	macros := milter.NewMacroBag()
	if tc.loggedIn {
		macros.Set(milter.MacroAuthAuthen, lab.Login)
	}
	session, err := milter.NewClient("tcp", addr).Session(macros)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = session.Close() }()
	reply := func(action *milter.Action, err error) string {
		if err != nil {
			t.Fatalf("%s: %v", tc.name, err)
		}
		if action.Type == milter.ActionContinue {
			return "250"
		}
		return action.SMTPReply
	}
	reply(session.Conn("["+tc.client+"]", milter.FamilyInet, 4711, tc.client))
	reply(session.Helo(lab.Helo))
	reply(session.Mail("<"+tc.sender+">", ""))
	return reply(session.Rcpt("<"+outsideRecipient+">", ""))
}

func TestPostfixTakesAWrongPasswordForNoLogin(t *testing.T) {
	eachPostfixWiring(t, func(t *testing.T, w postfixWiring) {
		s := w.start(lab.New(t), officePolicy)
		lab.Dial(t, strangerIP, s.mx.Addr).LogIn().Try(lab.Login, outsideRecipient).Expect("250")

		c := lab.Dial(t, strangerIP, s.mx.Addr)
		c.Auth(lab.Login, "wrong").Expect("535")
		c.Try(lab.Login, outsideRecipient).Expect("530 5.7.0")
	})
}

// oddOutsideAddresses look local to a careless reader, and lead elsewhere.
var oddOutsideAddresses = []string{
	`x%other.example@example.org`,
	`other.example!x@example.org`,
	`x@other.example@`,
	`x@other.example@example.org`,
	`"x@other.example"@example.org`,
	`"x%other.example"@example.org`,
	`"a@example.org"@example.net`,
	`@example.org:x@other.example`,
	`x%other.example`,
	`other.example!x`,
	`x@other.example(y@example.org)`,
	`x@[127.0.0.1]`,
	`x@example.org.other.example`,
	`x@sub.example.org`,
	`postmaster@other.example`,
}

func TestPostfixRelaysNoOddAddress(t *testing.T) {
	eachPostfixWiring(t, func(t *testing.T, w postfixWiring) {
		s := w.start(lab.New(t), officePolicy)
		c := lab.Dial(t, strangerIP, s.mx.Addr)
		for _, local := range []string{"postmaster", "Bob@EXAMPLE.ORG", "bob@example.org.", "bob+tag@example.org"} {
			c.Try(outsideSender, local).Expect("250")
		}

		c.Mail(outsideSender).Expect("250")
		for _, odd := range oddOutsideAddresses {
			c.Rcpt(odd).Expect("530 5.7.0", "Authentication required")
		}
		c.Rcpt("bob@example.org").Expect("250")
		c.Data(lab.Message("odd")).Expect("250")
		s.expectDelivered(t, "odd", "bob@example.org")
	})
}

func TestPostfixSubmissionAsksPostern(t *testing.T) {
	eachPostfixWiring(t, func(t *testing.T, w postfixWiring) {
		s := w.start(lab.New(t), officePolicy+`
[[rule]]
name      = "no mail to the rival"
recipient = "rival.example"
action    = "reject"
reply     = "550 5.7.1 Not from this account"

[[rule]]
name   = "mark submissions"
when   = 'server.port == 587 && client.tls && client.trusted && client.login == "ann@example.org"'
action = "header"
header = "X-Submitted: yes"
`)
		c := lab.Dial(t, strangerIP, s.mx.Port(587)).StartTLS()
		c.Try(lab.Login, outsideRecipient).Expect("530 5.7.0", "Authentication required")
		c.Try(lab.Login, "bob@example.org").Expect("554 5.7.1")

		c.LogIn()
		c.Try(lab.Login, "boss@rival.example").Expect("550 5.7.1", "Not from this account")
		for _, subject := range []string{"first", "second"} { // Postfix tells a milter of TLS only once
			c.Send(lab.Message(subject), lab.Login, outsideRecipient, "bob@example.org").Expect("250")
			s.expectDelivered(t, subject, outsideRecipient, "bob@example.org")
			for _, d := range s.inbox.WithSubject(subject) {
				expectHeader(t, d, "X-Submitted", "yes")
			}
		}
	})
}

func TestPostfixReachesUnixSocketsFromItsChroot(t *testing.T) {
	l := lab.New(t)
	inbox := l.Sink()
	wiring := strings.NewReplacer("inet:127.0.0.1:10040", "unix:postern/policyd.sock", "inet:127.0.0.1:10041", "unix:postern/milterd.sock").
		Replace(lab.Contrib(t, "postfix/policy.cf") + lab.Contrib(t, "postfix/milter.cf"))
	mx := l.Postfix(lab.PostfixConfig{NextHop: inbox.Addr, Settings: wiring + "26 inet n - y - - smtpd"})

	sockets := mx.Dir + "/queue/postern"
	if err := os.Mkdir(sockets, 0o755); err != nil {
		t.Fatal(err)
	}
	policy := officePolicy + actionsBySender
	for _, door := range []string{"policyd", "milterd"} {
		policy += fmt.Sprintf("[%[1]s]\nlisten = 'unix:%[2]s/%[1]s.sock'\nsocket_mode = '0660'\nsocket_group = 'postfix'\n", door, sockets)
	}
	l.Postern(policy).Start(lab.Serve)

	c := lab.Dial(t, strangerIP, mx.Port(26))
	c.Try(outsideSender, outsideRecipient).Expect("530 5.7.0")
	c.Send(lab.Message("tagged"), "a@header.example", "bob@example.org").Expect("250")
	expectHeader(t, inbox.Wait(t, "bob@example.org"), "X-Postern", "tagged")
}
