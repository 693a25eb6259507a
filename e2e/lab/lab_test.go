package lab_test

import (
	"net"
	"slices"
	"strings"
	"testing"

	"github.com/postern/postern/e2e/lab"
	"github.com/postern/postern/internal/testkit/proctest"
)

func TestMain(m *testing.M) { lab.Main(m) }

func TestOnlyLoopbackExists(t *testing.T) {
	interfaces, err := net.Interfaces()
	if err != nil {
		t.Fatal(err)
	}
	for _, i := range interfaces {
		if i.Flags&net.FlagUp != 0 && i.Flags&net.FlagLoopback == 0 {
			t.Errorf("interface %s is up", i.Name)
		}
	}
}

func startExim(l *lab.Lab, nextHop string) *lab.MTA {
	host, _, _ := net.SplitHostPort(nextHop)
	return l.Exim(lab.EximConfig{Text: `host_lookup = *
acl_smtp_rcpt = accept
begin routers
all:
  driver = manualroute
  route_data = ` + host + `
  transport = smtp
begin transports
smtp:
  driver = smtp
  interface = LAB_IP
begin retry
* * F,1d,1h
`})
}

var mtas = map[string]func(l *lab.Lab, nextHop string) *lab.MTA{
	"postfix":  func(l *lab.Lab, nextHop string) *lab.MTA { return l.Postfix(lab.PostfixConfig{NextHop: nextHop}) },
	"sendmail": func(l *lab.Lab, nextHop string) *lab.MTA { return l.Sendmail(lab.SendmailConfig{NextHop: nextHop}) },
	"exim":     startExim,
}

func TestEachMTAQueuesMailWhileItsNextHopIsDown(t *testing.T) {
	for name, start := range mtas {
		t.Run(name, func(t *testing.T) {
			l := lab.New(t, "9.0.0.127.in-addr.arpa PTR pc.example.net.", "pc.example.net A 127.0.0.9")
			inbox := l.Sink()
			next := l.Postfix(lab.PostfixConfig{Hostname: "next.example.org", NextHop: inbox.Addr})
			mta := start(l, next.Addr)

			lab.Dial(t, "127.0.0.9", mta.Addr).Send(lab.Message("at once"), "a@example.net", "b@example.org").Expect("250")
			received := inbox.Wait(t, "b@example.org").Header["Received"]
			if len(received) != 2 || !strings.Contains(received[0], mta.IP) || !strings.Contains(received[1], "pc.example.net") {
				t.Errorf("Received = %q, want the MTA's address and then the client's name", received)
			}
			mta.WaitIdle(t)

			next.Stop()
			lab.Dial(t, "127.0.0.9", mta.Addr).Send(lab.Message("later"), "a@example.net", "c@example.org").Expect("250")
			proctest.WaitFor(t, "the message in the queue", func() bool {
				queue := mta.Queue(t)
				return len(queue) == 1 && queue[0].Sender == "a@example.net" && slices.Equal(queue[0].Recipients, []string{"c@example.org"})
			})
			next.Start()
			mta.Drain(t)
			next.WaitIdle(t)
			inbox.Expect(t, "later", "c@example.org")
		})
	}
}

func TestLoginsAreCheckedBySASL(t *testing.T) {
	l := lab.New(t)
	inbox := l.Sink()
	for _, mta := range []*lab.MTA{
		l.Postfix(lab.PostfixConfig{}),
		l.Sendmail(lab.SendmailConfig{NextHop: inbox.Addr}),
	} {
		lab.Dial(t, "127.0.0.9", mta.Addr).Auth(lab.Login, "wrong").Expect("535")
		lab.Dial(t, "127.0.0.9", mta.Addr).StartTLS().Auth(lab.Login, lab.Password).Expect("235")
	}
}

func TestPostfixLearnsTheClientFromABalancer(t *testing.T) {
	l := lab.New(t)
	inbox := l.LMTPSink()
	mx := l.Postfix(lab.PostfixConfig{Wiring: []string{"master-proxy.cf"}, Settings: "local_transport = lmtp:inet:" + inbox.Addr})
	for address, client := range map[string]*lab.Client{
		"127.0.0.9":   lab.Dial(t, "127.0.0.9", l.HAProxy(lab.HAProxyConfig{Backend: mx.Port(2525)})),
		"203.0.113.5": lab.DialProxied(t, "127.0.0.2", "203.0.113.5", mx.Port(2525)),
		"2001:db8::5": lab.DialProxied(t, "127.0.0.2", "2001:db8::5", mx.Port(2525)),
		"203.0.113.6": lab.Dial(t, "127.0.0.2", mx.Addr).XClient("ADDR=203.0.113.6"),
	} {
		client.Send(lab.Message(address), "a@example.net", "b@example.org").Expect("250")
		mx.WaitIdle(t)
		inbox.Expect(t, address, "b@example.org")
		if got := inbox.WithSubject(address)[0].Header.Get("Received"); !strings.Contains(got, address+"]") {
			t.Errorf("Received: %s, want the client %s", got, address)
		}
	}
}
