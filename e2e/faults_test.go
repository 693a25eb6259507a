package e2e_test

import (
	"bufio"
	"context"
	"fmt"
	"net"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/emersion/go-smtp"

	"github.com/postern/postern/e2e/lab"
	"github.com/postern/postern/internal/testkit/proctest"
)

// make race runs the tests named TestFault again, on daemons with the race detector.

const metricsSection = "[metrics]\nlisten = \"inet:127.0.0.1:10045\"\n"

// expectCleanExit stops a daemon. One that has raced, even in its drain, fails.
func expectCleanExit(t *testing.T, daemon *proctest.Process) {
	t.Helper()
	daemon.Signal(syscall.SIGTERM)
	if err := daemon.Wait(); err != nil {
		t.Errorf("the daemon ended with %v", err)
	}
}

func TestFaultSIGTERMFinishesAMessageInFlight(t *testing.T) {
	s := wiredServe.start(lab.New(t), officePolicy)
	c := lab.Dial(t, strangerIP, s.mx.Addr)
	c.Mail(outsideSender).Expect("250")
	c.Rcpt("bob@example.org").Expect("250")

	daemon := s.postern.Daemon(lab.Serve)
	daemon.Signal(syscall.SIGTERM)
	daemon.WaitFor("the milter's door to close", func() bool { return !proctest.Listening("tcp", s.postern.IP+":10041") })
	lab.Dial(t, strangerIP, s.mx.Addr).Try(outsideSender, "bob@example.org").Expect("4")

	c.Data(lab.Message("in flight")).Expect("250")
	if err := daemon.Wait(); err != nil {
		t.Errorf("the daemon ended with %v", err)
	}
	s.expectDelivered(t, "in flight", "bob@example.org")
}

func TestFaultSIGTERMLetsPolicydAloneFinishAMessage(t *testing.T) {
	sendThroughADrain := func(t *testing.T, postern *lab.Postern, mx *lab.MTA) {
		c, late := lab.Dial(t, strangerIP, mx.Addr), lab.Dial(t, strangerIP, mx.Addr)
		late.Mail(outsideSender).Expect("250")
		c.Mail(outsideSender).Expect("250")
		c.Rcpt("ann@example.org").Expect("250")

		daemon := postern.Daemon(lab.Policyd)
		daemon.Signal(syscall.SIGTERM)
		daemon.WaitFor("a new message to be deferred", func() bool {
			return strings.Contains(late.Rcpt(outsideRecipient).String(), "shutting down")
		})
		c.Rcpt("bob@example.org").Expect("250")
		c.Data(lab.Message("in flight")).Expect("250")
		if err := daemon.Wait(); err != nil {
			t.Errorf("the daemon ended with %v", err)
		}
	}
	t.Run("Postfix", func(t *testing.T) {
		s := wiredAlone.start(lab.New(t), officePolicy)
		sendThroughADrain(t, s.postern, s.mx)
		s.expectDelivered(t, "in flight", "ann@example.org", "bob@example.org")
	})
	t.Run("Postfix that asks for routes", func(t *testing.T) {
		wiring := wiredAlone
		wiring.doors, wiring.files = mapSection, append([]string{"routing.cf"}, wiring.files...)
		s := wiring.start(lab.New(t), officePolicy)
		sendThroughADrain(t, s.postern, s.mx)
		s.postern.Start(lab.Policyd) // delivery needs the routes too
		s.mx.Drain(t)
		s.expectDelivered(t, "in flight", "ann@example.org", "bob@example.org")
	})
	t.Run("Exim", func(t *testing.T) {
		s := startEximSite(lab.New(t), "", lab.WiredEximConfig{})
		sendThroughADrain(t, s.postern, s.mx)
		s.expectDelivered(t, "in flight", "ann@example.org", "bob@example.org")
	})
}

func TestFaultSecondSignalEndsADrain(t *testing.T) {
	postern := lab.New(t).Postern(officePolicy + relaydSection).Start(lab.Relayd)
	lab.Dial(t, "127.0.0.1", postern.IP+":10025").Mail(outsideSender).Expect("250")
	daemon := postern.Daemon(lab.Relayd)
	daemon.Signal(syscall.SIGINT)
	daemon.WaitLine(t, `"msg":"draining"`)
	daemon.Signal(syscall.SIGTERM)
	if err := daemon.Wait(); err == nil || err.Error() != "signal: terminated" {
		t.Errorf("the daemon ended with %v, want the second signal", err)
	}
}

func TestFaultPastMaxConnectionsPolicydSaysTryLater(t *testing.T) {
	postern := lab.New(t).Postern(officePolicy + mapSection + "max_connections = 1\n").Start(lab.Policyd)
	defer expectCleanExit(t, postern.Daemon(lab.Policyd).Process)
	for refusal, connect := range map[string]func(*testing.T, *lab.Postern) offer{"451": offerToPolicyd, "TEMP": offerToSocketmap} {
		const bob = "bob@example.org"
		first := connect(t, postern)
		if got := []string{first(bob), connect(t, postern)(bob), first(bob)}; !slices.Equal(got, []string{"250", refusal, "250"}) {
			t.Errorf("the first connection, a second and the first again got %q", got)
		}
	}
}

// offerToSocketmap asks for the recipient's route, and takes having none for 250.
func offerToSocketmap(t *testing.T, postern *lab.Postern) offer {
	conn, err := net.Dial("tcp", postern.IP+":10042")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	replies := bufio.NewReader(conn)
	return func(recipient string) string {
		request := "transport " + recipient
		fmt.Fprintf(conn, "%d:%s,", len(request), request)
		reply, err := replies.ReadString(',')
		if err != nil {
			return err.Error()
		}
		_, text, _ := strings.Cut(reply, ":")
		status, _, _ := strings.Cut(text, " ")
		return strings.Replace(status, "NOTFOUND", "250", 1)
	}
}

// offerToRelayd relays each message to a mailbox at other.example.
func offerToRelayd(t *testing.T, postern *lab.Postern) offer {
	c, err := smtp.Dial(postern.IP + ":10025")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = c.Close() })
	return func(string) string {
		if err := c.SendMail(outsideSender, []string{outsideRecipient}, strings.NewReader(lab.Message("load"))); err != nil {
			return err.Error()
		}
		return "250"
	}
}

// everyDoor ends a policy with all the listeners that startFullLoad uses.
func everyDoor(t *testing.T, l *lab.Lab) string {
	if err := l.DNS.Add("other.example MX 10 world.example", "world.example A "+l.Sink().IP); err != nil {
		t.Fatal(err)
	}
	return mapSection + lab.MilterdAlone + relaydSection
}

// startFullLoad has clients at every door send as fast as they are answered.
// The test fails if a connection ends, or a message is not accepted.
func startFullLoad(t *testing.T, postern *lab.Postern) (load *steadyLoad, stop func()) {
	load = new(steadyLoad)
	ctx, cancel := context.WithCancel(t.Context())
	var sending sync.WaitGroup
	clients := []offer{offerToSocketmap(t, postern), offerToRelayd(t, postern)}
	for range 4 {
		clients = append(clients, offerToPolicyd(t, postern), offerToMilterd(t, postern))
	}
	for _, send := range clients {
		sending.Go(func() { load.send(ctx, t, send) })
	}
	return load, func() {
		cancel()
		sending.Wait()
		if faults := load.faults.Load(); faults > 0 {
			t.Errorf("%d messages were deferred", faults)
		}
	}
}

func TestFaultReloadsUnderFullLoadDropNoRequest(t *testing.T) {
	l := lab.New(t)
	counted := sharedLimit("sqlite:state.db", 1e9) + everyDoor(t, l)
	editions := []struct{ rule, logged string }{
		{"[[rule]]\nsender = 'spam.example'\naction = 'reject'\n", `"msg":"reloaded"`},
		{"[[rule]]\naction = 'rejetc'\n", `"msg":"reload failed`},
		{"", `"msg":"reloaded"`},
	}
	postern := l.Postern(counted).Start(lab.Serve)
	daemon := postern.Daemon(lab.Serve)
	defer expectCleanExit(t, daemon.Process)
	load, stop := startFullLoad(t, postern)
	defer stop()
	for i := range 12 {
		edition := editions[i%len(editions)]
		postern.WritePolicy(counted + edition.rule)
		// The daemon also watches the file, so an earlier edition's line may come first.
		before := len(daemon.Lines(edition.logged))
		daemon.Signal(syscall.SIGHUP)
		if code := offerToMilterd(t, postern)("bob@example.org"); code != "250" {
			t.Errorf("a new connection got %s", code)
		}
		daemon.WaitFor(edition.logged, func() bool { return len(daemon.Lines(edition.logged)) > before })
		load.waitForService(t)
	}
}

func TestFaultBlockedLogReaderDoesNotHangMail(t *testing.T) {
	l := lab.New(t)
	postern := l.Postern(officePolicy + everyDoor(t, l) + metricsSection)
	log, pipe, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _, _ = log.Close(), pipe.Close() }()
	cmd := l.Command(lab.Binary(t, lab.Serve), "serve", "--config", postern.Config)
	cmd.Stderr = pipe
	daemon := proctest.StartCmd(t, cmd)
	daemon.WaitListening("tcp", postern.IP+":10045") // the last to open
	defer expectCleanExit(t, daemon)

	load, stop := startFullLoad(t, postern)
	defer stop()
	daemon.WaitFor("log lines to be dropped", func() bool {
		return daemonMetric(t, postern, lab.Serve, "postern_log_lines_dropped_total", "") > 0
	})
	load.waitForService(t)

	for lines := bufio.NewScanner(log); !strings.Contains(lines.Text(), "log lines were dropped"); {
		if !lines.Scan() {
			t.Fatalf("the log never told of its loss: %v", lines.Err())
		}
	}

	// Nor does a reader that has gone.
	_ = log.Close()
	load.waitForService(t)
}
