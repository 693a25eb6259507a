package e2e_test

import (
	"errors"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/postern/postern/e2e/lab"
	"github.com/postern/postern/internal/outbound/queue"
	"github.com/postern/postern/internal/testkit/proctest"
)

// queueHelperArgs point "postern queue-helper" at the site's MTA.
func (s mailSite) queueHelperArgs() []string {
	mta, config := "postfix", s.mx.Dir
	switch s.via {
	case viaExim:
		mta, config = "exim", s.mx.Dir+"/exim.conf"
	case viaSendmail:
		mta, config = "sendmail", s.mx.Dir+"/sendmail.cf"
	}
	return []string{"queue-helper", "--mta", mta, "--mta-config", config}
}

// startQueueHelper starts one whose socket belongs to the user daemon.
func (s mailSite) startQueueHelper(t *testing.T) queue.Client {
	t.Helper()
	socket := s.mx.Dir + "/helper.sock"
	command := s.mx.Wrapped(slices.Concat([]string{lab.Binary(t, lab.Serve)}, s.queueHelperArgs(), []string{"--listen", socket, "--user", "daemon"})...)
	s.Start(command[0], command[1:]...).WaitOutput(`"msg":"ready"`)
	return queue.Client{Socket: socket}
}

const holdPolicy = `
local_domains = ["example.org"]

[[rule]]
sender = "held.example"
action = "hold"
`

func waitHeld(t *testing.T, client queue.Client, count int) (held []queue.Held) {
	t.Helper()
	proctest.WaitFor(t, "held mail", func() bool {
		var err error
		held, err = client.List(t.Context())
		if err != nil {
			t.Fatal(err)
		}
		return len(held) == count
	})
	return held
}

func TestHeldMailIsListedReleasedAndDeleted(t *testing.T) {
	eachColumn(t, threeMTAs, func(t *testing.T, via column) {
		s := via.start(lab.New(t), holdPolicy)
		helper, ctx := s.startQueueHelper(t), t.Context()
		waitHeld(t, helper, 0)
		if info, err := os.Stat(helper.Socket); err != nil || info.Mode().Perm() != 0o600 || info.Sys().(*syscall.Stat_t).Uid != 1 {
			t.Fatalf("the socket is not the user daemon's alone: %v, %v", info, err)
		}

		long := strings.Repeat("long-", 12) + "name@example.org"
		for _, name := range []string{"go", "no", "stay"} {
			lab.Dial(t, strangerIP, s.mx.Addr).Send(lab.Message(name), `"`+name+` >"@held.example`, "bob@example.org", long).Expect("250")
		}
		ids := map[string]string{}
		for _, m := range waitHeld(t, helper, 3) {
			ids[strings.TrimSuffix(m.Sender, " >@held.example")] = m.QueueID
			slices.Sort(m.Recipients)
			if !slices.Equal(m.Recipients, []string{"bob@example.org", long}) || m.Size < 100 || time.Since(m.Arrived).Abs() > time.Hour ||
				strings.Contains(m.Reason, "Held by policy") != (via == viaSendmail) {
				t.Errorf("listed as %+v", m)
			}
		}

		if err := errors.Join(helper.Delete(ctx, ids["no"]), helper.Release(ctx, ids["go"])); err != nil {
			t.Fatal(err)
		}
		s.inbox.Wait(t, long) // with no flush of the queue
		s.mx.WaitIdle(t)
		s.inbox.Expect(t, "go", "bob@example.org", long)
		if left := s.mx.Queue(t); len(left) != 1 || left[0].ID != ids["stay"] || len(s.inbox.WithSubject("go")) != len(s.inbox.Deliveries()) {
			t.Errorf("the queue has %+v, and the sink %+v", left, s.inbox.Deliveries())
		}
		if err := helper.Release(ctx, ids["no"]); !errors.Is(err, queue.ErrNotHeld) {
			t.Errorf("releasing a deleted message: %v", err)
		}
	})
}

func TestQueueHelperTakesSystemdsSocketAndSparesDeferredMail(t *testing.T) {
	l := lab.New(t)
	s := mailSite{Lab: l, via: viaPostfix, mx: l.Postfix(lab.PostfixConfig{NextHop: lab.NewIP() + ":25"})}
	lab.Dial(t, strangerIP, s.mx.Addr).Send(lab.Message("waits"), outsideSender, "bob@example.org").Expect("250")
	s.mx.WaitLog(t, "status=deferred")

	helper := queue.Client{Socket: s.mx.Dir + "/helper.sock"}
	proctest.StartCmd(t, exec.Command("systemd-socket-activate", slices.Concat([]string{"-l", helper.Socket, lab.Binary(t, lab.Serve)}, s.queueHelperArgs())...)).
		WaitOutput("Listening on")
	var waiting []lab.Queued
	proctest.WaitFor(t, "the message to be listed", func() bool {
		waiting = s.mx.Queue(t)
		return len(waiting) == 1
	})
	if err := helper.Delete(t.Context(), waiting[0].ID); !errors.Is(err, queue.ErrNotHeld) || len(s.mx.Queue(t)) != 1 {
		t.Errorf("deleting a message that is only deferred: %v", err)
	}
}
