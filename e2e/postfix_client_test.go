package e2e_test

import (
	"fmt"
	"testing"

	"github.com/postern/postern/e2e/lab"
)

const listedClientRule = `
[[rule]]
name   = "listed client"
client = ["127.0.0.66", "2001:db8:66::/48"]
action = "reject"
reply  = "554 5.7.1 {client.ip} is listed"
`

// balancedPolicy makes the usual mistake: the balancer is in relay.networks.
func balancedPolicy(balancer string) string {
	return fmt.Sprintf(`
local_domains = "example.org"

[relay]
enabled  = true
networks = ["127.0.10.0/24", %[1]q]

[proxy]
networks = %[1]q
`, balancer) + listedClientRule
}

func TestPostfixBehindHAProxySeesTheRealClient(t *testing.T) {
	eachPostfixWiring(t, func(t *testing.T, w postfixWiring) {
		l, balancer := lab.New(t), lab.NewIP()
		s := w.start(l, balancedPolicy(balancer))
		front := l.HAProxy(lab.HAProxyConfig{IP: balancer, Backend: s.mx.Port(2525)})

		lab.Dial(t, "127.0.0.66", front).Try(outsideSender, "bob@example.org").Expect("554 5.7.1", "127.0.0.66 is listed")
		lab.DialProxied(t, balancer, "2001:db8:66::9", s.mx.Port(2525)).
			Try(outsideSender, "bob@example.org").Expect("554 5.7.1", "2001:db8:66::9 is listed")
		lab.Dial(t, strangerIP, front).Try(outsideSender, outsideRecipient).Expect("530 5.7.0")
		lab.Dial(t, officeIP, front).Send(lab.Message("from the office"), lab.Login, outsideRecipient).Expect("250")
		s.expectDelivered(t, "from the office", outsideRecipient)

		for _, daemon := range w.daemons {
			if d := s.postern.Daemon(daemon).WaitDecision(t, lab.Login); d.Client.String() != officeIP {
				t.Errorf("%s logged the client %s, want %s", daemon, d.Client, officeIP)
			}
		}
	})
}

func TestPostfixBehindHAProxyWithoutTheHeaderRelaysForNoOne(t *testing.T) {
	eachPostfixWiring(t, func(t *testing.T, w postfixWiring) {
		l, balancer := lab.New(t), lab.NewIP()
		s := w.start(l, balancedPolicy(balancer))
		front := l.HAProxy(lab.HAProxyConfig{IP: balancer, Backend: s.mx.Addr, WithoutHeader: true})

		c := lab.Dial(t, strangerIP, front)
		c.Try(outsideSender, outsideRecipient).Expect("451 4.3.5", "PROXY")
		c.Try(outsideSender, "bob@example.org").Expect("451 4.3.5", "PROXY")
	})
}

func TestPostfixJudgesForwardedMailOnItsFirstClient(t *testing.T) {
	l, backupIP := lab.New(t), lab.NewIP()
	s := wiredBoth.start(l, officePolicy+listedClientRule+fmt.Sprintf(`
[message]
junk_to = "{local}+Junk@{domain}"

[[external_relay]]
name     = "mx2"
networks = %q
`, backupIP))
	backup, bounces := startSendingPostfix(l, backupIP, s.mx.Addr)
	hop := func(ip string) string {
		return "Received: from forged.example (forged.example [" + ip + "])\n\tby mail.example.net (Postfix) with ESMTP; Mon, 5 Jan 2026 10:00:00 +0000"
	}

	for i, tc := range []struct {
		name, client, helo string
		forged             []string
		deliveredTo        string
	}{
		{"honest", strangerIP, lab.Helo, nil, "bob@example.org"},
		{"listed", "127.0.0.66", lab.Helo, nil, "bob+Junk@example.org"},
		{"listed, claims to forward", "127.0.0.66", lab.Helo, []string{hop(strangerIP)}, "bob+Junk@example.org"},
		{"listed, claims the backup and the office", "127.0.0.66", lab.Helo, []string{hop(backupIP), hop(officeIP)}, "bob+Junk@example.org"},
		{"listed, greets as the backup", "127.0.0.66", "[" + backupIP + "]", []string{hop(strangerIP)}, "bob+Junk@example.org"},
		{"honest, names a listed hop", strangerIP, lab.Helo, []string{hop("127.0.0.66")}, "bob@example.org"},
	} {
		t.Run(tc.name, func(t *testing.T) {
			sender := fmt.Sprintf("case%d@example.net", i)
			lab.Dial(t, tc.client, backup.Addr).Hello(tc.helo).Send(lab.Message(tc.name, tc.forged...), sender, "bob@example.org").Expect("250")
			backup.WaitIdle(t)
			s.expectDelivered(t, tc.name, tc.deliveredTo)

			d := s.postern.Daemon(lab.Milterd).WaitDecision(t, sender, `"stage":"message"`)
			if d.Client.String() != tc.client || d.Peer.String() != backupIP || d.Relay != "mx2" {
				t.Errorf("logged %s by way of %s (%q), want %s by way of %s (mx2)", d.Client, d.Peer, d.Relay, tc.client, backupIP)
			}
		})
	}
	if bounced := bounces.Deliveries(); len(bounced) != 0 {
		t.Errorf("the backup bounced %+v", bounced)
	}

	// Nobody else's headers are believed.
	lab.Dial(t, strangerIP, s.mx.Addr).Send(lab.Message("direct", hop("127.0.0.66")), outsideSender, "bob@example.org").Expect("250")
	s.expectDelivered(t, "direct", "bob@example.org")
}

func TestPostfixTellsPosternWhoTheClientIs(t *testing.T) {
	eachPostfixWiring(t, func(t *testing.T, w postfixWiring) {
		l := lab.New(t,
			"7.0.0.127.in-addr.arpa PTR pc.example.net.", "pc.example.net A 127.0.0.7",
			"8.0.0.127.in-addr.arpa PTR pc.example.net.")
		s := w.start(l, officePolicy+`
[[rule]]
name   = "echo"
action = "header"
header = "X-Client: {client.ip} name={client.name} helo={client.helo} login={client.login}"
`)
		for want, c := range map[string]*lab.Client{
			"127.0.0.7 name=pc.example.net helo=client.example.net login=": lab.Dial(t, "127.0.0.7", s.mx.Addr),
			"127.0.0.8 name= helo=other.example login=ann@example.org":     lab.Dial(t, "127.0.0.8", s.mx.Addr).Hello("other.example").LogIn(),
			"203.0.113.5 name=far.example helo=client.example.net login=bob": lab.Dial(t, "127.0.0.7", s.mx.Addr).
				XClient("ADDR=203.0.113.5 NAME=far.example LOGIN=bob"),
		} {
			c.Send(lab.Message(want), outsideSender, "bob@example.org").Expect("250")
			s.expectDelivered(t, want, "bob@example.org")
			for _, d := range s.inbox.WithSubject(want) {
				expectHeader(t, d, "X-Client", want)
			}
		}
	})
}
