package e2e_test

import (
	"os"
	"strings"
	"testing"

	"github.com/postern/postern/e2e/lab"
)

const probedPolicy = officePolicy + `
[metrics]
listen = "inet:127.0.0.1:10045"

[message]
junk_to = "{local}+Junk@{domain}"
`

// strictRules defer every stranger at first, and soon run out of patience.
const strictRules = `
[[rule]]
name   = "one an hour"
action = "limit"
limit  = { by = "client.ip", max = 1, per = "1h", unit = "recipients" }

[[rule]]
action = "greylist"

[[rule]]
recipient = "postmaster@"
when      = 'header("Subject") contains "spam"'
action    = "reject"
`

type probeRun struct {
	t      *testing.T
	output string // with single spaces
	status int
}

// probe runs postern probe as the stranger, unless args name another source.
func probe(t *testing.T, l *lab.Lab, postern *lab.Postern, target string, args ...string) probeRun {
	t.Helper()
	cmd := l.Command(lab.Binary(t, lab.Serve), append([]string{"probe", target, "--config", postern.Config, "--source", strangerIP}, args...)...)
	output, err := cmd.CombinedOutput()
	if cmd.ProcessState == nil {
		t.Fatal(err)
	}
	t.Logf("probe %s %s\n%s", target, strings.Join(args, " "), output)
	return probeRun{t, strings.Join(strings.Fields(string(output)), " "), cmd.ProcessState.ExitCode()}
}

func (r probeRun) passes(parts ...string) { r.t.Helper(); r.expect(0, append(parts, "Passed.")) }
func (r probeRun) fails(parts ...string)  { r.t.Helper(); r.expect(1, parts) }

// expect takes a part that begins with "!" for one that must be missing.
func (r probeRun) expect(status int, parts []string) {
	r.t.Helper()
	if r.status != status {
		r.t.Errorf("exit status %d, want %d", r.status, status)
	}
	for _, part := range parts {
		if text, unwanted := strings.CutPrefix(part, "!"); strings.Contains(r.output, text) == unwanted {
			r.t.Errorf("the output does not fit %q", part)
		}
	}
}

func TestProbePassesASoundPostfix(t *testing.T) {
	l := lab.New(t)
	s := wiredBoth.start(l, probedPolicy)
	probe(t, l, s.postern, s.mx.Addr).passes("Postfix at", "ok relaying 530 5.7.0", "all 9 were refused",
		"ok junk_to <postmaster+Junk@example.org>: 250", "ok policyd was asked", "ok milterd was asked")
	probe(t, l, s.postern, s.mx.Port(587)).passes("ok policyd was asked", "!local recipient")
	if log := s.mx.Log(); !strings.Contains(log, "quit=1") || strings.Contains(log, "data=") {
		t.Error("Postfix's log must show sessions, and no DATA in any")
	}

	probe(t, l, s.postern, s.mx.Addr, "--source", officeIP).fails(
		"UNTESTED relaying "+officeIP+" is in relay.networks", "--source", "ok milterd was asked", "!FAULT")

	s.postern.Daemon(lab.Milterd).Stop()
	probe(t, l, s.postern, s.mx.Addr).fails("FAULT relaying 451", "while a daemon is down", "!odd addresses")
}

func TestProbePassesDespiteGreylistingAndLimits(t *testing.T) {
	t.Parallel()
	for _, w := range []postfixWiring{wiredAlone, wiredServe} {
		t.Run(w.name, func(t *testing.T) {
			l := lab.New(t)
			s := w.start(l, probedPolicy+strictRules)
			for range 2 {
				probe(t, l, s.postern, s.mx.Addr).passes("<postmaster@example.org>: 450", "ok policyd was asked")
			}
		})
	}
}

func TestProbeFindsFaultsInPostfix(t *testing.T) {
	l := lab.New(t)
	postern := l.Postern(probedPolicy + lab.BothDoors).Start(lab.Serve)
	mx := l.Postfix(lab.PostfixConfig{Postern: postern, Wiring: wiredBoth.files, Settings: `
2501 inet n - n - - smtpd -o smtpd_milters= -o mynetworks=0.0.0.0/0 -o smtpd_recipient_restrictions=permit_mynetworks,reject
2502 inet n - n - - smtpd -o smtpd_recipient_restrictions=reject_unauth_destination
2503 inet n - n - - smtpd -o smtpd_milters=
2504 inet n - n - - smtpd -o smtpd_relay_restrictions=permit_mynetworks,defer_unauth_destination
2505 inet n - n - - smtpd -o recipient_delimiter= -o local_recipient_maps=inline:{ann=yes}
`})
	probe(t, l, postern, mx.Port(2501)).fails("FAULT relaying OPEN RELAY: <probe@example.com>", "OPEN RELAY: <probe%example.com@example.org>",
		"ahead of every permit_*")
	probe(t, l, postern, mx.Port(2502)).fails("FAULT policyd was not asked", "contrib/postfix/policy.cf", "ok milterd", "!OPEN")
	probe(t, l, postern, mx.Port(2503)).fails("FAULT milterd was not asked", "contrib/postfix/milter.cf", "ok policyd", "1 fault.")
	probe(t, l, postern, mx.Port(2504)).fails("FAULT relaying 454", "refused, but not by Postern", "1 fault.")
	probe(t, l, postern, mx.Port(2505), "--recipient", "ann@example.org").fails("FAULT junk_to <ann+Junk@example.org>: 550", "would bounce", "1 fault.")

	edited := *postern
	edited.Config = postern.WriteFile("edited.toml", postern.Rewire(probedPolicy+lab.BothDoors+"[[rule]]\nrecipient = 'postmaster@'\naction = 'reject'"))
	probe(t, l, &edited, mx.Addr).fails("FAULT local recipient", "that the daemons run on this file")
}

func TestProbeReadsTheLogWhereThereAreNoMetrics(t *testing.T) {
	l := lab.New(t)
	postern := l.Postern(officePolicy + lab.BothDoors)
	log := postern.WriteFile("log", "")
	daemon := l.Start("sh", "-c", `exec "$0" serve --config "$1" 2>>"$2"`, lab.Binary(t, lab.Serve), postern.Config, log)
	daemon.WaitFor("the daemon to be ready", func() bool {
		text, err := os.ReadFile(log)
		return err == nil && strings.Contains(string(text), `"msg":"ready"`)
	})
	mx := l.Postfix(lab.PostfixConfig{Postern: postern, Wiring: wiredBoth.files, Settings: "2503 inet n - n - - smtpd -o smtpd_milters="})

	probe(t, l, postern, mx.Addr).fails("UNTESTED milterd the policy has no [metrics] section", "--log FILE", "!FAULT")
	probe(t, l, postern, mx.Addr, "--log", log).passes("ok policyd was asked", "ok milterd was asked")
	probe(t, l, postern, mx.Port(2503), "--log", log).fails("ok policyd was asked", "FAULT milterd was not asked")
}

func TestProbeSaysWhyItCannotBegin(t *testing.T) {
	l := lab.New(t)
	postern, nobody := l.Postern(probedPolicy+lab.BothDoors), lab.NewIP()
	probe(t, l, postern, nobody).fails("no SMTP session with "+nobody+":25", "connection refused")
	probe(t, l, postern, nobody, "--source", "198.51.100.1").fails("198.51.100.1 is not an address of this machine")
	probe(t, l, postern, nobody, "--recipient", outsideRecipient).fails("is not in local_domains")
	probe(t, l, postern, nobody, "--log", "/nonexistent").fails("--log: ", "no such file")
	probe(t, l, postern, nobody+":smtp").expect(2, []string{"is not HOST:PORT"})
	probe(t, l, postern, nobody, "--helo", "a\r\nDATA").expect(2, []string{"is not a host name"})
}

func TestProbeKnowsExim(t *testing.T) {
	l := lab.New(t)
	postern, inbox := l.Postern(probedPolicy+lab.PolicydAlone).Start(lab.Policyd), l.Sink()
	sound := l.WiredExim(lab.WiredEximConfig{Postern: postern, NextHop: inbox.Addr})
	probe(t, l, postern, sound.Addr).passes("Exim at", "ok relaying 530 5.7.0", "ok policyd was asked", "ok PRDR offered")

	open := l.WiredExim(lab.WiredEximConfig{Postern: postern, NextHop: inbox.Addr, Main: "acl_smtp_rcpt = accept\nprdr_enable = false"})
	probe(t, l, postern, open.Addr).fails("OPEN RELAY", "FAULT policyd was not asked", "FAULT PRDR not offered", "contrib/exim/main.conf")
}

func TestProbeKnowsSendmail(t *testing.T) {
	l := lab.New(t)
	postern, sound, inbox := startGuardedSendmail(l, probedPolicy)
	probe(t, l, postern, sound.Addr).passes("sendmail at", "ok relaying 530 5.7.0", "ok milterd was asked")

	open := l.Sendmail(lab.SendmailConfig{NextHop: inbox.Addr, Settings: "FEATURE(`promiscuous_relay')"})
	probe(t, l, postern, open.Addr).fails("OPEN RELAY", "FAULT milterd was not asked", "contrib/sendmail/postern.m4")
}

// Debian's sendmail allows a stranger ten connections a minute.
func TestProbeStaysUnderSendmailsConnectionRate(t *testing.T) {
	l := lab.New(t)
	postern := l.Postern(probedPolicy + lab.MilterdAlone).Start(lab.Milterd)
	mx := l.Sendmail(lab.SendmailConfig{Postern: postern, NextHop: l.Sink().Addr, Access: "ClientRate:127.0.0.8 2"})
	probe(t, l, postern, mx.Addr).passes("all 9 were refused")

	// What a stricter limit keeps it from trying is neither a fault nor a refusal.
	probe(t, l, postern, mx.Addr, "--source", "127.0.0.8").fails("wait a minute", "!FAULT", "!all 9 were refused")
}
