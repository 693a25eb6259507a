package e2e_test

import (
	"context"
	"fmt"
	"os"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/postern/postern/e2e/lab"
	"github.com/postern/postern/internal/testkit/dbtest"
	"github.com/postern/postern/internal/testkit/proctest"
)

// historyOutage is a store that a test can break, and then mend.
type historyOutage struct {
	url        string
	begin, end func()
}

func fullDisk(t *testing.T) historyOutage {
	disk := t.TempDir()
	if err := syscall.Mount("tmpfs", disk, "tmpfs", 0, "size=64m"); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = syscall.Unmount(disk, syscall.MNT_DETACH) })
	return historyOutage{
		url: "sqlite:" + disk + "/history.db",
		begin: func() {
			if os.WriteFile(disk+"/filler", make([]byte, 64<<20), 0o600) == nil {
				t.Fatal("the disk is not full")
			}
		},
		end: func() { _ = os.Remove(disk + "/filler") },
	}
}

func TestHistoryThatFailsUnderLoadChangesNoVerdict(t *testing.T) {
	t.Parallel()
	for name, outage := range map[string]func(*testing.T) historyOutage{
		"its disk is full": fullDisk,
		"its server is killed": func(t *testing.T) historyOutage {
			db := dbtest.Postgres(t)
			return historyOutage{db.OwnersURL(), db.Kill, db.Restart}
		},
		"its server hangs": func(t *testing.T) historyOutage {
			db := dbtest.Postgres(t)
			return historyOutage{db.OwnersURL(), db.Suspend, db.Resume}
		},
	} {
		t.Run(name, func(t *testing.T) {
			l := lab.New(t)
			testHistoryOutage(t, l, outage(t))
		})
	}
}

func testHistoryOutage(t *testing.T, l *lab.Lab, outage historyOutage) {
	policy := officePolicy + "[[rule]]\nrecipient = 'old@example.org'\naction = 'reject'\n" + lab.PolicydAlone + metricsSection
	postern := l.Postern(fmt.Sprintf("%s[history]\nurl = %q\n", policy, outage.url)).Start(lab.Policyd)
	daemon := postern.Daemon(lab.Policyd)
	probe := offerToPolicyd(t, postern)
	expectRecorded := func(recipient string) {
		daemon.WaitFor(recipient+" to be recorded", func() bool {
			probe(recipient) // again, since the queue may still be full
			return l.Command(lab.Binary(t, lab.Serve), "why", "--to", recipient, "--config", postern.Config).Run() == nil
		})
	}
	expectRecorded("before@example.org")

	load := new(steadyLoad)
	ctx, stop := context.WithCancel(t.Context())
	var sending sync.WaitGroup
	defer sending.Wait()
	defer stop()
	for range 2 {
		send := offerToPolicyd(t, postern)
		sending.Go(func() { load.send(ctx, t, send) })
	}
	load.waitForService(t)
	outage.begin()
	// Only verdicts that do not wait for the store can overrun its queue.
	dropped := func() int { return daemonMetric(t, postern, lab.Policyd, "postern_history_dropped_total", "") }
	before := dropped()
	proctest.WaitFor(t, "records to be dropped", func() bool { return dropped() > before+1000 })
	if code := probe("old@example.org"); code != "550" || load.faults.Load() > 0 {
		t.Errorf("a refused recipient got %s, and %d good ones were deferred", code, load.faults.Load())
	}
	stop()
	sending.Wait()

	outage.end()
	expectRecorded("after@example.org")
	expectCleanExit(t, daemon.Process)
	if log := daemon.Output(); !strings.Contains(log, "entries were dropped") || strings.Contains(log, dbtest.Password) {
		t.Error("the log must tell of the loss, and never of the password")
	}
}
