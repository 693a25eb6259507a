package e2e_test

import (
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/postern/postern/e2e/lab"
	"github.com/postern/postern/internal/testkit/proctest"
	"github.com/postern/postern/internal/testkit/redistest"
	"github.com/postern/postern/internal/testkit/submittest"
)

// recipeFrom returns the first block of a page in docs that holds mark.
func recipeFrom(t *testing.T, page, mark string) string {
	t.Helper()
	for _, block := range fencedBlock.FindAllStringSubmatch(exampleText(t, "../docs/"+page), -1) {
		if strings.Contains(block[2], mark) {
			return block[2]
		}
	}
	t.Fatalf("docs/%s has no block with %q", page, mark)
	return ""
}

// protectedAccounts is the policy at the top of docs/accounts.md, for a site that relays.
func protectedAccounts(t *testing.T) string {
	return "hostname = 'mx.example.org'\nrelay = { enabled = true, networks = '127.0.0.1' }\n" + recipeFrom(t, "accounts.md", "too many networks")
}

func mailFromAuthor(author, subject string, headers ...string) string {
	return strings.Replace(lab.Message(subject, headers...), "From: sender@example.net", "From: "+author, 1)
}

func (s mailSite) logIn(t *testing.T, source, login string) *lab.Client {
	t.Helper()
	c := lab.Dial(t, source, s.mx.Addr)
	c.Auth(login, lab.Password).Expect("235")
	return c
}

// drill is two hosts, each with an MTA and a Postern of its own, that share a store.
type drill [2]mailSite

const (
	lockedOut    = "450 4.7.1"
	mostNetworks = 20 // as the page has it
	alertAddress = "abuse@example.org"
)

func inNetwork(n int) string { return fmt.Sprintf("127.0.%d.7", 100+n) }

func TestStolenPasswordDrill(t *testing.T) {
	t.Parallel()
	onRedis := func(t *testing.T, _ *lab.Lab) string { return redistest.Start(t).URL() }
	onSQLite := func(_ *testing.T, l *lab.Lab) string { return "sqlite:" + l.WriteFile("state.db", "") }
	for name, c := range map[string]struct {
		via   column
		store func(*testing.T, *lab.Lab) string
	}{
		"Postfix on Redis":        {viaPostfix, onRedis},
		"Postfix on SQLite":       {viaPostfix, onSQLite},
		"policyd alone on SQLite": {viaPolicyd, onSQLite},
		"Exim on Redis":           {viaExim, onRedis},
	} {
		t.Run(name, func(t *testing.T) {
			l := lab.New(t)
			policy := fmt.Sprintf("state.url = %q\nevents.file = 'events.jsonl'\n", c.store(t, l)) + protectedAccounts(t) + metricsSection
			var d drill
			for i := range d {
				d[i] = c.via.start(l, policy)
				d[i].postern.WritePolicy(d[i].complete(fmt.Sprintf("submit.server = %q\n", d[i].mx.Addr) + policy))
				d[i].postern.Daemon(lab.Serve).Reload(t)
			}
			d.run(t)
		})
	}
}

func (d drill) run(t *testing.T) {
	own := mailFromAuthor(lab.Login, "her own")
	atHome := d[0].logIn(t, inNetwork(0), lab.Login)
	atHome.Send(own, lab.Login, "friend@other.example").Expect("250")
	atHome.Mail(lab.Login).Expect("250")
	atHome.Rcpt("late@other.example").Expect("250")

	if passed := 1 + d.sendFromNetworks(t, 29); passed > mostNetworks {
		t.Errorf("%d networks got through, want at most %d", passed, mostNetworks)
	}
	atHome.Data(own).Expect(lockedOut)
	atHome.Command("RSET")
	atHome.Try(lab.Login, "friend@other.example").Expect(lockedOut, "too many networks")
	d.expectOneAlert(t)
	d.expectOneMetricAndEvent(t)

	for _, host := range d {
		host.postern.Daemon(lab.Serve).Kill()
		host.postern.Start(lab.Serve)
	}
	for _, host := range d {
		host.logIn(t, inNetwork(0), lab.Login).Try(lab.Login, "friend@other.example").Expect(lockedOut)
		host.logIn(t, inNetwork(1), lab.OtherLogin).Send(mailFromAuthor(lab.OtherLogin, "untouched"), lab.OtherLogin, outsideRecipient).Expect("250")
		lab.Dial(t, inNetwork(1), host.mx.Addr).Try(outsideSender, lab.Login).Expect("250")
	}
	if listed := d[1].postern.Run(t, "locks"); !strings.Contains(listed, lab.Login+"  too many networks") || strings.Contains(listed, lab.OtherLogin) {
		t.Errorf("postern locks shows:\n%s", listed)
	}

	d[1].postern.Run(t, "unlock", lab.Login)
	for i, host := range d {
		host.logIn(t, inNetwork(40+i), lab.Login).Send(own, lab.Login, "again@other.example").Expect("250")
		host.inbox.Wait(t, "again@other.example")
	}
	d.expectOneAlert(t)
	d[0].inbox.Expect(t, "her own", "friend@other.example", "again@other.example")
}

// sendFromNetworks has all of its clients name their recipient at the same moment.
// It returns how many of them were let in.
func (d drill) sendFromNetworks(t *testing.T, count int) int {
	var passed atomic.Int32
	var botnet sync.WaitGroup
	start := make(chan struct{})
	for n := 1; n <= count; n++ {
		c := d[n%len(d)].logIn(t, inNetwork(n), lab.Login)
		c.Mail(lab.Login).Expect("250")
		botnet.Go(func() {
			defer c.Close()
			select {
			case <-start:
			case <-t.Context().Done():
				return
			}
			reply := c.Rcpt(fmt.Sprintf("victim%d@other.example", n))
			if reply.Code == 250 {
				passed.Add(1)
				reply = c.Data(mailFromAuthor(lab.Login, "spam"))
			}
			if reply.Code != 250 && !strings.HasPrefix(reply.String(), lockedOut) {
				t.Errorf("network %d got %s", n, reply)
			}
		})
	}
	close(start)
	botnet.Wait()
	return int(passed.Load())
}

func (d drill) expectOneAlert(t *testing.T) {
	t.Helper()
	var alerts []lab.Delivery
	for _, host := range d {
		alerts = append(alerts, submittingSite{host.postern, host.mx, host.inbox}.mailTo(t, alertAddress)...)
	}
	if len(alerts) != 1 {
		t.Fatalf("want one alert, got %+v", alerts)
	}
	_, parts := submittest.Parse(t, []byte(alerts[0].Data))
	for _, want := range []string{"the login " + lab.Login, "too many networks", "\n  127.0.1", "postern unlock " + lab.Login} {
		if !strings.Contains(parts[0].Body, want) {
			t.Errorf("the alert lacks %q:\n%s", want, parts[0].Body)
		}
	}
}

func (d drill) expectOneMetricAndEvent(t *testing.T) {
	t.Helper()
	counted := 0
	for _, host := range d {
		counted += daemonMetric(t, host.postern, lab.Serve, "postern_locks_total", "")
	}
	events := 0
	proctest.WaitFor(t, "the event", func() bool {
		events = len(writtenEvents(t, d[0].postern, "lock")) + len(writtenEvents(t, d[1].postern, "lock"))
		return events > 0
	})
	if counted != 1 || events != 1 {
		t.Errorf("the metrics count %d locks and the events %d, want 1", counted, events)
	}
}

func TestALockThatHoldsAndOneByHand(t *testing.T) {
	eachColumn(t, []column{viaPostfix, viaPolicyd, viaExim, viaSendmail}, func(t *testing.T, via column) {
		s := via.start(lab.New(t), officePolicy+`[[rule]]
name   = "networks"
action = "limit"
limit  = { by = "client.login", distinct = "client.ip", max = 1, per = "1d", lock = "forever", over = "hold" }
`)
		for i, network := range []int{0, 1, 0} {
			s.logIn(t, inNetwork(network), lab.Login).Send(lab.Message("locks"), lab.Login, fmt.Sprintf("r%d@other.example", i)).Expect("250")
		}
		s.mx.WaitIdle(t)
		s.inbox.Expect(t, "locks", "r0@other.example")
		if held := queuedRecipients(t, s.mx, true); len(held) != 2 {
			t.Errorf("mail for %q is held, want that for r1 and r2", held)
		}

		open := s.logIn(t, inNetwork(0), lab.OtherLogin)
		s.postern.Run(t, "lock", lab.OtherLogin)
		open.Try(lab.OtherLogin, outsideRecipient).Expect(lockedOut, "This account is locked")
		s.postern.Run(t, "unlock", lab.OtherLogin)
		open.Try(lab.OtherLogin, outsideRecipient).Expect("250")
	})
}
