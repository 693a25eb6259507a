package e2e_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/emersion/go-smtp"

	"github.com/postern/postern/e2e/lab"
	"github.com/postern/postern/internal/testkit/proctest"
)

// From 3.10, Postfix would let this header lift the map's mode (RFC 8689 §3).
func TestTLSRequiredNoDoesNotLiftTheMap(t *testing.T) {
	w := newRemoteWorld(t)
	w.domain("no-tls", "require-tls", w.smtpSink("plain"))
	mx := w.Postfix(lab.PostfixConfig{Postern: w.start(mapSection), Wiring: []string{"tls-policy.cf"}})
	lab.Dial(t, "127.0.0.1", mx.Addr).Send(lab.Message("secret", "TLS-Required: no"), "ann@example.org", "a@no-tls.example").Expect("250")
	mx.WaitLog(t, " status=")
	if log := mx.Log(); !strings.Contains(log, "status=deferred (TLS is required") {
		t.Error("the message did not wait for TLS")
	}
}

// relayd lets only 127.0.0.1 in, as it would refuse a host's public address.
func TestHopToRelaydDoesNotUseTheOutsideAddress(t *testing.T) {
	w := newRemoteWorld(t)
	w.domain("plain", "", w.smtpSink("plain"))
	mx := w.Postfix(lab.PostfixConfig{
		Postern: w.start(relaydSection + `allow = ["127.0.0.1"]` + "\n"), Wiring: []string{"relayd.cf", "master-relayd.cf"},
		Settings: "smtp_bind_address = " + lab.NewIP() + "\n",
	})
	expectOutcomes(t, mx, map[string]string{"plain": "status=sent"})
}

// Postfix runs 100 deliveries at once, and the slow domain has mail for them all.
func TestSlowMXBehindRelaydDelaysNoOtherDomain(t *testing.T) {
	const backlog = 120
	w, slowIP := newRemoteWorld(t), lab.NewIP()
	slow := listenAsMX(t, slowIP) // it sends no banner until it is served
	w.publish("slow.example A "+slowIP, "quick.example A "+w.inbox.IP)
	mx := w.relayingPostfix(w.start(relaydSection))
	client := lab.Dial(t, "127.0.0.1", mx.Addr)
	for i := range backlog {
		client.Send(lab.Message("slow"), "ann@example.org", fmt.Sprintf("user%d@slow.example", i)).Expect("250")
	}
	client.Send(lab.Message("quick"), "ann@example.org", "user0@quick.example", "user1@quick.example").Expect("250")
	if d := w.inbox.Wait(t, "user0@quick.example"); len(d.Recipients) != 2 {
		t.Errorf("one transaction had only %q", d.Recipients)
	}
	if strings.Contains(mx.Log(), "status=deferred") {
		t.Fatal("the other domain's mail waited until relayd gave up on the slow MX")
	}

	// Nothing flushes the queue, so the slow domain's mail must not have been deferred.
	server := smtp.NewServer(smtp.BackendFunc(func(*smtp.Conn) (smtp.Session, error) { return takesAll{}, nil }))
	go func() { _ = server.Serve(slow) }()
	mx.WaitIdle(t)
	if sent := strings.Count(mx.Log(), "status=sent"); sent != backlog+2 {
		t.Errorf("%d recipients were sent, want %d", sent, backlog+2)
	}
}

// Postfix must not take a domain's deferrals for a fault of relayd, and suspend the rest.
func TestFailingDomainBehindRelaydStopsNoOtherMail(t *testing.T) {
	w := newRemoteWorld(t)
	w.domain("down", "", "dead.example")
	w.domain("plain", "", w.smtpSink("plain"))
	mx := w.relayingPostfix(w.start(relaydSection))
	client := lab.Dial(t, "127.0.0.1", mx.Addr)
	var waiting []string
	for i := range 30 {
		waiting = append(waiting, fmt.Sprintf("user%d@down.example", i))
		client.Send(lab.Message("down"), "ann@example.org", waiting[i]).Expect("250")
	}
	proctest.WaitFor(t, "relayd's reply to each", func() bool { return strings.Count(mx.Log(), "said: 451 4.4.0") == len(waiting) })
	client.Send(lab.Message("plain"), "ann@example.org", "a@plain.example").Expect("250")
	mx.WaitLog(t, "status=sent")
	waitQueuedFor(t, mx, waiting...)
}

// Postfix's own client would reach each of these in plain text.
func TestNoMailGoesRoundRelayd(t *testing.T) {
	t.Parallel()
	for name, settings := range map[string]string{
		"stock":                "",
		"the system's lookups": "smtp_host_lookup = native\nsmtp_dns_support_level = disabled\n",
	} {
		t.Run(name, func(t *testing.T) {
			w := newRemoteWorld(t)
			w.publish("mx.example MX 10 host.example", "host.example A "+w.inbox.IP, "alias.example CNAME host.example")
			p := w.start(relaydSection)
			p.Daemon(lab.Serve).Stop()
			mx := w.relayingPostfix(p, settings)
			recipients := []string{"a@mx.example", "a@host.example", "a@alias.example", "a@[" + w.inbox.IP + "]"}
			lab.Dial(t, "127.0.0.1", mx.Addr).Send(lab.Message("secret"), "ann@example.org", recipients...).Expect("250")
			proctest.WaitFor(t, "an outcome for each", func() bool { return strings.Count(mx.Log(), " status=") == len(recipients) })
			w.inbox.Expect(t, "secret")

			p.Start(lab.Serve)
			mx.Drain(t)
			w.inbox.Expect(t, "secret", recipients...)
		})
	}
}
