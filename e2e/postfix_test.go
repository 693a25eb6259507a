package e2e_test

import (
	"slices"
	"testing"

	"github.com/postern/postern/e2e/lab"
)

// The cast of the Postfix stories.
const (
	strangerIP = "127.0.0.9"
	officeIP   = "127.0.10.5" // inside relay.networks

	outsideSender    = "sender@example.net"
	outsideRecipient = "friend@other.example"
)

// officePolicy takes mail for example.org, and relays for logins and the office.
const officePolicy = `
hostname      = "mx.example.org"
local_domains = ["example.org"]

[relay]
enabled  = true
networks = ["127.0.10.0/24"]
`

// takesLargeMail is for a Postfix whose story has a message over its default 10 MB.
const takesLargeMail = "message_size_limit = 52428800\n"

// postfixWiring is one of the ways in which docs/postfix.md joins the two.
type postfixWiring struct {
	name    string
	doors   string // the policy's sections for them
	daemons []lab.Program
	files   []string
}

var (
	wiredAlone = postfixWiring{"policyd alone", lab.PolicydAlone, []lab.Program{lab.Policyd}, []string{"policy.cf", "policy-alone.cf"}}
	wiredBoth  = postfixWiring{"both doors", lab.BothDoors, []lab.Program{lab.Policyd, lab.Milterd}, []string{"policy.cf", "milter.cf"}}
	wiredServe = postfixWiring{"postern serve", lab.BothDoors, []lab.Program{lab.Serve}, wiredBoth.files}
)

// eachPostfixWiring tells a story with policyd alone, and again with both doors.
func eachPostfixWiring(t *testing.T, story func(*testing.T, postfixWiring)) {
	t.Parallel()
	for _, w := range []postfixWiring{wiredAlone, wiredBoth} {
		t.Run(w.name, func(t *testing.T) { story(t, w) })
	}
}

// postfixSite is a Postfix that asks Postern, and a sink for all that it sends.
type postfixSite struct {
	postern *lab.Postern
	mx      *lab.MTA
	inbox   *lab.Sink
}

// start runs policy behind a Postfix that has the submission and PROXY services
// too.
func (w postfixWiring) start(l *lab.Lab, policy string) postfixSite {
	return w.startWith(l, l.Postern(policy+w.doors))
}

func (w postfixWiring) startWith(l *lab.Lab, postern *lab.Postern) postfixSite {
	s := postfixSite{postern: postern.Start(w.daemons...), inbox: l.Sink()}
	s.mx = l.Postfix(lab.PostfixConfig{
		Postern: postern,
		Wiring:  slices.Concat(w.files, []string{"master-submission.cf", "master-proxy.cf"}),
		NextHop: s.inbox.Addr,
	})
	return s
}

// expectDelivered waits for Postfix to finish, and checks who got a message.
func (s postfixSite) expectDelivered(t *testing.T, subject string, recipients ...string) {
	t.Helper()
	s.mx.WaitIdle(t)
	s.inbox.Expect(t, subject, recipients...)
}

// expectHeader checks all the values that a delivered message has for a header.
func expectHeader(t *testing.T, d lab.Delivery, name string, want ...string) {
	t.Helper()
	if got := d.Header[name]; !slices.Equal(got, want) {
		t.Errorf("the copy for %q has %s: %q, want %q", d.Recipients, name, got, want)
	}
}

// startSendingPostfix starts another site's Postfix, which sends mail for
// example.org to nextHop and all else, its bounces among it, to the sink.
func startSendingPostfix(l *lab.Lab, ip, nextHop string) (*lab.MTA, *lab.Sink) {
	bounces := l.Sink()
	return l.Postfix(lab.PostfixConfig{
		IP:       ip,
		Hostname: "mail.example.net",
		NextHop:  nextHop,
		Settings: "relayhost = [" + bounces.IP + "]",
	}), bounces
}
