package e2e_test

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/postern/postern/e2e/lab"
	"github.com/postern/postern/internal/testkit/proctest"
)

const (
	routedStranger = "127.0.0.9"
	routedInsider  = "127.0.0.1"
)

// routedSite is examples/routing, with a sink at the end of each of its ways.
type routedSite struct {
	*lab.Lab
	postern                    *lab.Postern
	mailboxes, branch, outside *lab.Sink
	mx                         *lab.MTA
}

// routingMTAs start each MTA on the shipped files. What has no route goes outside.
var routingMTAs = map[string]func(*testing.T, *routedSite, string){
	"Postfix": func(_ *testing.T, s *routedSite, settings string) {
		s.mx = s.Postfix(lab.PostfixConfig{
			Postern: s.postern, Wiring: []string{"policy.cf", "milter.cf", "routing.cf"}, NextHop: s.outside.Addr,
			Settings: "relay_domains = branch.example\n" + settings,
		})
	},
	"Exim": func(t *testing.T, s *routedSite, routers string) {
		s.mx = s.WiredExim(lab.WiredEximConfig{
			Postern: s.postern, NextHop: s.outside.Addr, Domains: []string{"branch.example"},
			Routers: lab.Contrib(t, "exim/routing.router") + routers, Transports: lab.Contrib(t, "exim/outbound.transport"),
		})
	},
	"sendmail": func(t *testing.T, s *routedSite, settings string) {
		routing := s.WriteFile("postern-routing.m4", s.postern.Rewire(lab.Contrib(t, "sendmail/postern-routing.m4")))
		s.mx = s.Sendmail(lab.SendmailConfig{Postern: s.postern, NextHop: s.outside.Addr, Settings: "include(`" + routing + "')\n" + settings})
	},
}

func exampleText(t *testing.T, name string) string {
	t.Helper()
	text, err := os.ReadFile("../examples/" + name)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

// newRoutedSite starts Postern on the example and more. There {branch} and
// {mailboxes} stand for those sinks' addresses.
func newRoutedSite(t *testing.T, more string) *routedSite {
	t.Helper()
	l := lab.New(t)
	s := &routedSite{Lab: l, mailboxes: l.LMTPSink(), branch: l.Sink(), outside: l.Sink()}
	s.postern = l.Postern(strings.NewReplacer(
		"[127.0.0.1]:24", "["+s.mailboxes.IP+"]:24", "192.0.2.25", s.branch.IP, "{branch}", s.branch.IP, "{mailboxes}", s.mailboxes.IP,
	).Replace(exampleText(t, "routing/postern.toml") + more)).Start(lab.Serve)
	if err := l.DNS.Add("office.example MX 10 mx.office.example", "mx.office.example A "+s.branch.IP, "store.example A "+s.mailboxes.IP); err != nil {
		t.Fatal(err)
	}
	return s
}

// expect waits for the queue to empty, and checks who got a message at each sink.
func (s *routedSite) expect(t *testing.T, subject, mailboxes, branch, outside string) {
	t.Helper()
	s.mx.WaitIdle(t)
	s.mailboxes.Expect(t, subject, strings.Fields(mailboxes)...)
	s.branch.Expect(t, subject, strings.Fields(branch)...)
	s.outside.Expect(t, subject, strings.Fields(outside)...)
}

const moreRoutes = `
[[destination]]
match      = "by-mx@example.org"
deliver_to = "relay:office.example"

[[destination]]
match      = ["by-name@example.org", "abuse@"]
deliver_to = "lmtp:inet:store.example"

[[destination]]
match      = "partner.example"
deliver_to = "smtp:[mx.office.example]:25"

[[destination]]
match = "team@example.org"
rule  = [{ action = "replace_recipient", with = ["ann@example.org", "carol@example.org", "bob@branch.example"], reroute = true }]

[[source]]
match = "app@example.org"
rule  = [{ action = "replace_sender", with = "bounces@{domain}" }, { action = "remove_header", header = "X-Internal" }]
`

func TestRoutingTakesEachRecipientItsOwnWay(t *testing.T) {
	t.Parallel()
	for name, start := range routingMTAs {
		t.Run(name, func(t *testing.T) {
			s := newRoutedSite(t, moreRoutes)
			start(t, s, "")
			stranger, insider := lab.Dial(t, routedStranger, s.mx.Addr), lab.Dial(t, routedInsider, s.mx.Addr)

			stranger.Send(lab.Message("three"), "sender@example.net", "ann@example.org", "bob@branch.example", "carol@example.org").Expect("250")
			s.expect(t, "three", "ann@example.org", "bob@branch.example", "carol@other.example")
			for sink, others := range map[*lab.Sink][]string{s.mailboxes: {"bob@", "carol@"}, s.branch: {"ann@", "carol@"}, s.outside: {"ann@", "bob@"}} {
				for _, d := range sink.Deliveries() {
					if slices.ContainsFunc(others, func(other string) bool { return strings.Contains(d.Data, other) }) {
						t.Errorf("the copy for %s names another recipient:\n%s", d.Recipients, d.Data)
					}
				}
			}
			stranger.Try("sender@example.net", "carol@other.example").Expect("530 5.7.0")
			stranger.Try("sender@example.net", "a@partner.example").Expect("530 5.7.0") // a route opens no gate

			stranger.Send(lab.Message("team"), "sender@example.net", "team@example.org").Expect("250")
			s.expect(t, "team", "ann@example.org", "bob@branch.example", "carol@other.example")

			insider.Send(lab.Message("forms"), "ann@example.org", "by-mx@example.org", "by-name+tag@example.org",
				"abuse@branch.example", "abuse@other.example", "a@partner.example").Expect("250")
			s.expect(t, "forms", "by-name+tag@example.org abuse@branch.example", "by-mx@example.org a@partner.example", "abuse@other.example")

			stranger.Send(lab.Message("odd"), `"${run}{x},"@example.net`, `"a,${b}"@branch.example`, "A=b$1@Branch.Example").Expect("250")
			s.mx.WaitIdle(t)
			if got := fmt.Sprint(s.branch.WithSubject("odd")); !strings.Contains(got, "a,${b}@") || !strings.Contains(got, "A=b$1@") {
				t.Errorf("odd addresses did not follow their domain's route: %s", got)
			}

			insider.Send(lab.Message("edited", "X-Internal: 1", "x-internal: 2"), "app@example.org", "ann@example.org", "a@other.example").Expect("250")
			s.expect(t, "edited", "ann@example.org", "", "a@other.example")
			for _, d := range append(s.mailboxes.WithSubject("edited"), s.outside.WithSubject("edited")...) {
				if d.Sender != "bounces@example.org" || d.Header.Get("X-Internal") != "" {
					t.Errorf("got mail from <%s>, want it from bounces@example.org and without X-Internal:\n%s", d.Sender, d.Data)
				}
			}
		})
	}
}

func TestRoutingBySenderIsForOutsideRecipients(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"Postfix", "Exim"} {
		t.Run(name, func(t *testing.T) {
			s := newRoutedSite(t, `
[[source]]
match      = ["news@example.org", "<>"]
deliver_to = "smtp:[{branch}]"

[[source]]
match = "old-news@example.org"
rule  = [{ action = "replace_sender", with = "news@example.org" }]

[[destination]]
match      = "partner.example"
deliver_to = "lmtp:[{mailboxes}]"
`)
			routingMTAs[name](t, s, "")
			c := lab.Dial(t, routedInsider, s.mx.Addr)
			for _, sender := range []string{"news@example.org", "old-news@example.org", ""} {
				c.Send(lab.Message("from:"+sender), sender, "ann@example.org", "a@other.example", "a@partner.example").Expect("250")
				s.expect(t, "from:"+sender, "ann@example.org a@partner.example", "a@other.example", "")
			}
			c.Send(lab.Message("plain"), "ann@example.org", "a@other.example").Expect("250")
			s.expect(t, "plain", "", "", "a@other.example")
			if report := s.postern.Run(t, "check"); !strings.Contains(report, "sendmail cannot") {
				t.Errorf("check does not say that sendmail cannot route by sender:\n%s", report)
			}
		})
	}
}

// A message is queued for a dead host, and is then tried while Postern is down,
// and while its route is one that the MTA has no transport for.
func TestRoutingKeepsMailThatItCannotRoute(t *testing.T) {
	t.Parallel()
	for name, logged := range map[string]struct{ dead, down, unusable string }{
		"Postfix":  {"Connection refused", "address resolver failure", "mail transport unavailable"},
		"Exim":     {"Connection refused", "no usable route from Postern: TEMP", "no usable route from Postern: pigeon:"},
		"sendmail": {}, // it has no log, and its queue runs end before Flush returns
	} {
		t.Run(name, func(t *testing.T) {
			l := lab.New(t)
			routeTo := func(route string) string {
				return "local_domains = \"example.org\"\n[[destination]]\nmatch = \"*\"\ndeliver_to = \"" + route + "\"" +
					lab.MilterdAlone + lab.PolicydAlone + "socketmap = \"inet:127.0.0.1:10042\"\n"
			}
			s := &routedSite{Lab: l, mailboxes: l.LMTPSink(), branch: l.Sink(), outside: l.Sink()}
			s.postern = l.Postern(routeTo("lmtp:[" + lab.NewIP() + "]")).Start(lab.Serve)
			routingMTAs[name](t, s, "")
			restart := func() {
				if name == "Postfix" { // it keeps its last answer for 30 s
					s.mx.Stop()
					s.mx.Start()
				}
			}
			stillQueued := func(logged string) {
				t.Helper()
				proctest.WaitFor(t, "an attempt that logs "+logged, func() bool {
					s.mx.Flush(t)
					return strings.Contains(s.mx.Log(), logged)
				})
				waitQueuedFor(t, s.mx, "ann@example.org")
			}
			lab.Dial(t, routedStranger, s.mx.Addr).Send(lab.Message("patient"), "sender@example.net", "ann@example.org").Expect("250")
			stillQueued(logged.dead)

			s.postern.Daemon(lab.Serve).Stop()
			restart()
			stillQueued(logged.down)

			s.postern.WritePolicy(routeTo("pigeon:"))
			s.postern.Start(lab.Serve)
			restart()
			stillQueued(logged.unusable)

			s.postern.WritePolicy(routeTo("lmtp:[" + s.mailboxes.IP + "]"))
			s.postern.Daemon(lab.Serve).Reload(t)
			restart()
			s.mx.Drain(t)
			s.expect(t, "patient", "ann@example.org", "", "")
			if bounces := s.outside.Deliveries(); len(bounces) > 0 {
				t.Errorf("mail went outside: %+v", bounces)
			}
		})
	}
}

// The recipes of docs/routing.md, with each MTA's own check for unknown users on.
func TestRoutingAliasPassesTheUnknownUserCheck(t *testing.T) {
	t.Parallel()
	for name, settings := range map[string]func(*routedSite, string) string{
		"Postfix": func(_ *routedSite, aliases string) string { return "local_recipient_maps = texthash:" + aliases },
		"Exim": func(*routedSite, string) string {
			return "unknown:\n  driver = redirect\n  domains = +local_domains\n  allow_fail\n  data = :fail: User unknown\n"
		},
		"sendmail": func(s *routedSite, _ string) string {
			return "undefine(`LOCAL_RELAY')\nLOCAL_DOMAIN(`example.org')\ndefine(`confDONT_BLAME_SENDMAIL', confDONT_BLAME_SENDMAIL`,MapInUnsafeDirPath')\n" +
				"define(`ALIAS_FILE', `text:-k0 -v1 " + s.WriteFile("sendmail-aliases", "sales postmaster\n") + "')"
		},
	} {
		t.Run(name, func(t *testing.T) {
			l := lab.New(t)
			aliases := l.WriteFile("aliases", "sales@example.org  a@other.example, b@other.example\n")
			s := &routedSite{Lab: l, mailboxes: l.LMTPSink(), branch: l.Sink(), outside: l.Sink()}
			s.postern = l.Postern(`local_domains = "example.org"
rule = [{ action = "replace_recipient", with = "file:` + aliases + `" }]` +
				lab.MilterdAlone + lab.PolicydAlone + `socketmap = "inet:127.0.0.1:10042"`).Start(lab.Serve)
			routingMTAs[name](t, s, settings(s, aliases))
			c := lab.Dial(t, routedStranger, s.mx.Addr)
			c.Try("sender@example.net", "nobody-here@example.org").Expect("550", "User unknown")
			c.Send(lab.Message("alias"), "sender@example.net", "sales@example.org").Expect("250")
			s.expect(t, "alias", "", "", "a@other.example b@other.example")
			if got := s.outside.Deliveries(); slices.ContainsFunc(got, func(d lab.Delivery) bool { return d.Sender == "" }) {
				t.Errorf("there was a bounce: %+v", got)
			}
		})
	}
}

func TestRoutingSendmailTakesAMailerForAnotherPort(t *testing.T) {
	s := newRoutedSite(t, "")
	ip := lab.NewIP()
	s.postern.WritePolicy(strings.Replace(exampleText(t, "routing/postern.toml"), "[127.0.0.1]:24", "["+ip+"]:2003", 1))
	s.postern.Daemon(lab.Serve).Reload(t)
	lmtp := s.Start("smtp-sink", "-u", "nobody", "-L", "-v", "-h", lab.Hostname, ip+":2003", "10")
	lmtp.WaitListening("tcp", ip+":2003")
	routingMTAs["sendmail"](t, s, "POSTERN_MAILER(`lmtp', `2003')")
	lab.Dial(t, routedStranger, s.mx.Addr).Send(lab.Message("port"), "sender@example.net", "ann@example.org").Expect("250")
	lmtp.WaitOutput("RCPT To:<ann@example.org>")
	s.expect(t, "port", "", "", "")
}

// waitQueuedFor waits until these are all the recipients in the queue. One
// listing may miss a message that is on the move.
func waitQueuedFor(t *testing.T, mta *lab.MTA, recipients ...string) {
	t.Helper()
	slices.Sort(recipients)
	proctest.WaitFor(t, "a queue with mail for "+strings.Join(recipients, ", "), func() bool {
		var queued []string
		for _, q := range mta.Queue(t) {
			queued = append(queued, q.Recipients...)
		}
		slices.Sort(queued)
		return slices.Equal(queued, recipients)
	})
}
