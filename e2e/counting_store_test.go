package e2e_test

import (
	"bufio"
	"cmp"
	"context"
	"fmt"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/postern/postern/e2e/lab"
	"github.com/postern/postern/internal/testkit/miltertest"
	"github.com/postern/postern/internal/testkit/proctest"
	"github.com/postern/postern/internal/testkit/redistest"
)

// sharedLimit has one counter for all mail to bob.
func sharedLimit(url string, most int) string {
	return officePolicy + fmt.Sprintf(`
[state]
url = %q

[[rule]]
name      = "shared"
recipient = "bob@"
action    = "limit"
limit     = { by = [], max = %d, per = "1h" }
`, url, most)
}

// offer gives a daemon one message for recipient, and returns the reply's code,
// or else what went wrong. It may run beside the test.
type offer func(recipient string) string

func offerToMilterd(t *testing.T, postern *lab.Postern) offer {
	mta := dialMilterd(t, postern, miltertest.Client{IP: strangerIP, Helo: lab.Helo})
	return func(recipient string) string {
		result, err := mta.Send(lab.Message("race"), outsideSender, recipient)
		if err != nil {
			return err.Error()
		}
		return cmp.Or(result.Reply, result.RcptReplies[0])[:3]
	}
}

var policyInstances atomic.Int64

func offerToPolicyd(t *testing.T, postern *lab.Postern) offer {
	conn, err := net.Dial("tcp", postern.IP+":10040")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	answers := bufio.NewReader(conn)
	return func(recipient string) string {
		fmt.Fprintf(conn, "request=smtpd_access_policy\nprotocol_state=RCPT\ninstance=%d\nclient_address=%s\nsender=%s\nrecipient=%s\n\n",
			policyInstances.Add(1), strangerIP, outsideSender, recipient)
		line, _ := answers.ReadString('\n') // an error shows again at the empty line
		if _, err := answers.Discard(1); err != nil {
			return err.Error()
		}
		return strings.Replace(strings.TrimPrefix(line, "action="), "DUNNO", "250", 1)[:3]
	}
}

func TestRacingClientsGetExactlyTheLimitThrough(t *testing.T) {
	t.Parallel()
	for name, store := range map[string]func(*testing.T, *lab.Lab) string{
		"SQLite": func(_ *testing.T, l *lab.Lab) string { return "sqlite:" + l.WriteFile("state.db", "") },
		"Redis":  func(t *testing.T, _ *lab.Lab) string { return redistest.Start(t).URL() },
	} {
		t.Run(name, func(t *testing.T) {
			const most = 500
			l := lab.New(t)
			policy := sharedLimit(store(t, l), most)
			one, other := l.Postern(policy+lab.PolicydAlone).Start(lab.Policyd), l.Postern(policy+lab.MilterdAlone).Start(lab.Milterd)
			race := func() (passed, faults int64) {
				var clients []offer
				for range 16 {
					clients = append(clients, offerToPolicyd(t, one), offerToMilterd(t, other))
				}
				return raceToTheLimit(t, clients, most)
			}

			// A message whose answer the store was too slow to give may stay counted.
			if passed, faults := race(); passed > most || passed+faults < most {
				t.Errorf("%d messages passed and %d met a fault, want %d to pass", passed, faults, most)
			}
			one.Daemon(lab.Policyd).Kill()
			other.Daemon(lab.Milterd).Kill()
			one.Start(lab.Policyd)
			other.Start(lab.Milterd)
			if passed, _ := race(); passed > 0 {
				t.Errorf("%d more passed after kill -9", passed)
			}
			expectCount(t, one, "shared", "all", most)
		})
	}
}

// raceToTheLimit has each client send until the limit stops it.
func raceToTheLimit(t *testing.T, clients []offer, most int) (passed, faults int64) {
	var passes, failures atomic.Int64
	var racing sync.WaitGroup
	for _, send := range clients {
		racing.Go(func() {
			for range most + 1 {
				switch code := send("bob@example.org"); code {
				case "250":
					passes.Add(1)
				case "451":
					failures.Add(1)
				case "450":
					return
				default:
					t.Errorf("got %s", code)
					return
				}
			}
			t.Error("the limit never stopped a client")
		})
	}
	racing.Wait()
	t.Logf("%d passed, %d faults", passes.Load(), failures.Load())
	return passes.Load(), failures.Load()
}

// steadyLoad is clients that send to bob at both doors until the test ends. Each
// keeps one connection, so a daemon that restarted would fail the test.
type steadyLoad struct {
	probe          offer
	passed, faults atomic.Int64
}

func startSteadyLoad(t *testing.T, l *lab.Lab, url string) *steadyLoad {
	policy := sharedLimit(url, 1e9)
	one, other := l.Postern(policy+lab.PolicydAlone).Start(lab.Policyd), l.Postern(policy+lab.MilterdAlone).Start(lab.Milterd)
	load := &steadyLoad{probe: offerToMilterd(t, other)}
	clients := []offer{offerToPolicyd(t, one), offerToPolicyd(t, one), offerToMilterd(t, other), offerToMilterd(t, other)}
	var sending sync.WaitGroup
	t.Cleanup(sending.Wait)
	for _, send := range clients {
		sending.Go(func() { load.send(t.Context(), t, send) })
	}
	load.waitForService(t)
	return load
}

func (s *steadyLoad) send(ctx context.Context, t *testing.T, send offer) {
	for ctx.Err() == nil {
		switch code := send("bob@example.org"); code {
		case "250":
			s.passed.Add(1)
		case "451":
			s.faults.Add(1)
		default:
			t.Errorf("got %s, want 250 or 451", code)
			return
		}
	}
}

// waitForService waits until mail flows, with no fault at either door.
func (s *steadyLoad) waitForService(t *testing.T) {
	passed, faults := s.passed.Load(), s.faults.Load()
	proctest.WaitFor(t, "200 messages in a row to pass", func() bool {
		if now := s.faults.Load(); now != faults {
			passed, faults = s.passed.Load(), now
		}
		return s.passed.Load() >= passed+200
	})
}

// expectOutage checks that only mail that needs the store is deferred.
func (s *steadyLoad) expectOutage(t *testing.T) {
	before := s.faults.Load()
	if counted, other := s.probe("bob@example.org"), s.probe("ann@example.org"); counted != "451" || other != "250" {
		t.Errorf("got %s for counted mail and %s for other mail, want 451 and 250", counted, other)
	}
	proctest.WaitFor(t, "the load to be deferred", func() bool { return s.faults.Load() > before })
}

func TestRedisStopsAndStartsUnderLoad(t *testing.T) {
	l := lab.New(t)
	redis := redistest.Start(t)
	load := startSteadyLoad(t, l, redis.URL())
	redis.Stop()
	load.expectOutage(t)
	redis.Restart()
	load.waitForService(t)
}

func TestSentinelFailsOverUnderLoad(t *testing.T) {
	l := lab.New(t)
	group := redistest.StartGroup(t)
	load := startSteadyLoad(t, l, group.URL())
	before := load.faults.Load()
	group.Master.Kill()
	proctest.WaitFor(t, "the load to be deferred", func() bool { return load.faults.Load() > before })
	load.waitForService(t)
}
