package e2e_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/postern/postern/e2e/lab"
	"github.com/postern/postern/internal/testkit/miltertest"
	"github.com/postern/postern/internal/testkit/proctest"
)

// The last rule makes every door walk the list again after the message.
const threeMessagesEach = officePolicy + `
[[rule]]
name   = "messages"
action = "limit"
limit  = { by = "client.ip", max = 3, per = "1h" }

[[rule]]
name   = "recipients"
action = "limit"
limit  = { by = "client.ip", max = 100, per = "1h", unit = "recipients" }

[[rule]]
name   = "large"
when   = 'message.size > 100000'
action = "reject"
`

const greylistRule = `
[[rule]]
name     = "greylist"
action   = "greylist"
greylist = { delay = "1s" }
`

func expectCount(t *testing.T, postern *lab.Postern, rule, value string, want int) {
	t.Helper()
	if shown := postern.Run(t, "state", "show", rule, value); !strings.Contains(shown, fmt.Sprintf(" %d of ", want)) {
		t.Errorf("want %d used, got:\n%s", want, shown)
	}
}

func TestEachMessageCountsOnce(t *testing.T) {
	eachColumn(t, allColumns, func(t *testing.T, via column) {
		s := via.start(lab.New(t), threeMessagesEach)
		for i, want := range []string{"250, 250, 250", "250, 250, 250", "250, 250, 250", "450 4.7.1, 450 4.7.1, 450 4.7.1"} {
			if got := (outcome{answers: s.send(t, scenario{to: "a@ b@ c@"}.letter(i))}).String(); got != want {
				t.Fatalf("message %d: got %s, want %s", i+1, got, want)
			}
		}
		expectCount(t, s.postern, "messages", strangerIP, 3)
		expectCount(t, s.postern, "recipients", strangerIP, 9)
	})
}

func TestABacklogIsNeverThrottled(t *testing.T) {
	eachColumn(t, threeMTAs, func(t *testing.T, via column) {
		s := via.start(lab.New(t), threeMessagesEach+greylistRule+"[[external_relay]]\nname = 'mx2'\nnetworks = '"+gatewayIP+"'")
		backup := lab.Dial(t, gatewayIP, s.mx.Addr)
		for i := range 5 {
			backup.Send(lab.Message(fmt.Sprint(i), relayedFrom(strangerIP)...), outsideSender, "bob@example.org").Expect("250")
		}
		// The backlog has used none of the client's own quota.
		lab.Dial(t, strangerIP, s.mx.Addr).Try(outsideSender, "bob@example.org").Expect("450 4.7.1", "Greylisted")
	})
}

func TestClientsBehindHAProxyCountApart(t *testing.T) {
	eachColumn(t, []column{viaPostfix, viaPolicyd}, func(t *testing.T, via column) {
		l, balancer := lab.New(t), lab.NewIP()
		s := via.start(l, threeMessagesEach+"[proxy]\nnetworks = '"+balancer+"'")
		front := l.HAProxy(lab.HAProxyConfig{IP: balancer, Backend: s.mx.Port(2525)})
		for _, client := range []string{strangerIP, honestIP} {
			c := lab.Dial(t, client, front)
			for range 3 {
				c.Send(lab.Message("counted"), outsideSender, "bob@example.org").Expect("250")
			}
			c.Try(outsideSender, "bob@example.org").Expect("450 4.7.1")
			expectCount(t, s.postern, "messages", client, 3)
		}
	})
}

func TestGreylistedPostfixRetriesAndDelivers(t *testing.T) {
	eachColumn(t, threeMTAs, func(t *testing.T, via column) {
		l := lab.New(t)
		s := via.start(l, officePolicy+greylistRule)
		sender, bounces := startSendingPostfix(l, "", s.mx.Addr)
		lab.Dial(t, "127.0.0.1", sender.Addr).Send(lab.Message("patient"), outsideSender, "bob@example.org").Expect("250")
		sender.WaitLog(t, "Greylisted")
		sender.Drain(t)
		s.mx.WaitIdle(t)
		s.inbox.Expect(t, "patient", "bob@example.org")
		bounces.Expect(t, "Undelivered Mail Returned to Sender")

		lab.Dial(t, sender.IP, s.mx.Addr).Try(outsideSender, "bob@example.org").Expect("250")
	})
}

const tellConnections = officePolicy + `
[[rule]]
name      = "tell"
recipient = "count@"
action    = "defer"
reply     = "451 4.7.1 open: {client.connections}."
`

func TestLostConnectionsLeakNoCount(t *testing.T) {
	eachColumn(t, []column{viaPostfix, viaSendmail}, func(t *testing.T, via column) {
		s := via.start(lab.New(t), tellConnections)
		dial := func() *lab.Client { return lab.Dial(t, strangerIP, s.mx.Addr) }
		watcher, polite, idle, inData, encrypted := dial(), dial(), dial(), dial(), dial().StartTLS()
		inData.Mail(outsideSender).Expect("250")
		inData.Rcpt("bob@example.org").Expect("250")
		inData.Command("DATA").Expect("354")
		watcher.Try(outsideSender, "count@example.org").Expect("451", "open: 5.")
		lab.Dial(t, honestIP, s.mx.Addr).Try(outsideSender, "count@example.org").Expect("451", "open: 1.")

		polite.Command("QUIT").Expect("221")
		for _, c := range []*lab.Client{watcher, idle, inData, encrypted} {
			c.Close()
		}
		proctest.WaitFor(t, "the count to fall to 1", func() bool {
			c := dial() // a new session each time, since sendmail slows down one that keeps failing
			defer c.Close()
			return strings.HasSuffix(c.Try(outsideSender, "count@example.org").Text, "open: 1.")
		})
	})
}

// This test waits, idle, for the 30 s that a lease lasts.
func TestAKilledMilterdLeaksNoCount(t *testing.T) {
	l := lab.New(t)
	policy := tellConnections + fmt.Sprintf("[state]\nurl = 'sqlite:%s'\n", l.WriteFile("state.db", "")) + lab.MilterdAlone
	doomed, survivor := l.Postern(policy).Start(lab.Milterd), l.Postern(policy).Start(lab.Milterd)
	client := miltertest.Client{IP: strangerIP, Helo: lab.Helo}
	watcher := dialMilterd(t, survivor, client)
	waitForCount := func(want string) {
		proctest.WaitFor(t, want, func() bool {
			result, err := watcher.Send(lab.Message("count"), outsideSender, "count@example.org")
			if err != nil {
				t.Fatal(err)
			}
			return strings.HasSuffix(result.RcptReplies[0], want)
		})
	}

	for range 2 {
		if _, err := dialMilterd(t, doomed, client).Mail(outsideSender); err != nil {
			t.Fatal(err)
		}
	}
	waitForCount("open: 3.")
	doomed.Daemon(lab.Milterd).Kill()
	waitForCount("open: 1.")
}

// dialMilterd opens a session at milterd's socket, until the test ends.
func dialMilterd(t *testing.T, postern *lab.Postern, client miltertest.Client) *miltertest.MTA {
	t.Helper()
	mta, err := miltertest.Dial("tcp", postern.IP+":10041")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = mta.Close() })
	if _, err := mta.Connect(client); err != nil {
		t.Fatal(err)
	}
	return mta
}
