package e2e_test

import (
	"bufio"
	"context"
	"os"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/postern/postern/e2e/lab"
	"github.com/postern/postern/internal/proctest"
)

const measuredPolicy = officePolicy + lab.BothDoors + "[metrics]\nlisten = \"inet:127.0.0.1:10045\"\n"

func TestSIGTERMFinishesAMessageInFlight(t *testing.T) {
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

// startFullLoad has clients at both doors send as fast as they are answered.
// The test fails if a connection ends, or a message is not accepted.
func startFullLoad(t *testing.T, postern *lab.Postern) (load *steadyLoad, stop func()) {
	load = new(steadyLoad)
	ctx, cancel := context.WithCancel(t.Context())
	var sending sync.WaitGroup
	for range 4 {
		for _, send := range []offer{offerToPolicyd(t, postern), offerToMilterd(t, postern)} {
			sending.Go(func() { load.send(ctx, t, send) })
		}
	}
	return load, func() {
		cancel()
		sending.Wait()
		if faults := load.faults.Load(); faults > 0 {
			t.Errorf("%d messages were deferred", faults)
		}
	}
}

func TestReloadsUnderFullLoadDropNoRequest(t *testing.T) {
	l := lab.New(t)
	counted := sharedLimit("sqlite:state.db", 1e9) + lab.BothDoors
	editions := []string{counted + "[[rule]]\nsender = 'spam.example'\naction = 'reject'\n", counted + "[[rule]]\naction = 'rejetc'\n", counted}
	postern := l.Postern(counted).Start(lab.Serve)
	load, stop := startFullLoad(t, postern)
	defer stop()
	for i := range 12 {
		postern.WritePolicy(editions[i%len(editions)])
		postern.Daemon(lab.Serve).Reload(t)
		load.waitForService(t)
	}
}

func TestABlockedLogReaderDoesNotHangMail(t *testing.T) {
	l := lab.New(t)
	postern := l.Postern(measuredPolicy)
	log, pipe, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _, _ = log.Close(), pipe.Close() }()
	cmd := l.Command(lab.Binary(t, lab.Serve), "serve", "--config", postern.Config)
	cmd.Stderr = pipe
	daemon := proctest.StartCmd(t, cmd)
	daemon.WaitListening("tcp", postern.IP+":10045") // the last to open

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
