package connections

import (
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/postern/postern/internal/state"
	"github.com/postern/postern/internal/testkit/proctest"
	"github.com/postern/postern/internal/testkit/statetest"
)

var client = netip.MustParseAddr("192.0.2.10")

func run(t *testing.T, store state.Leases) (tracker *Tracker, stop func()) {
	tracker = New(store)
	ctx, cancel := context.WithCancel(t.Context())
	var wg sync.WaitGroup
	wg.Go(func() { tracker.Run(ctx, time.Now, slog.New(slog.DiscardHandler)) })
	stop = func() { cancel(); wg.Wait() }
	t.Cleanup(stop)
	return tracker, stop
}

func count(t *testing.T, tracker *Tracker, client netip.Addr) int {
	t.Helper()
	n, err := tracker.Count(t.Context(), time.Now(), client)
	if err != nil {
		t.Fatal(err)
	}
	return n
}

func expect(t *testing.T, tracker *Tracker, client netip.Addr, want int) {
	t.Helper()
	if n := count(t, tracker, client); n != want {
		t.Fatalf("%v has %d connections, want %d", client, n, want)
	}
}

func TestDaemonsSeeEachOthersConnections(t *testing.T) {
	store := statetest.New(t)
	a, stopA := run(t, store)
	b, _ := run(t, store)
	await := func(want int) {
		proctest.WaitFor(t, fmt.Sprint(want, " connections"), func() bool { return count(t, b, client) == want })
	}
	closed := a.Open(client) // before a reload turns sharing on
	a.Share(true)
	a.Open(netip.MustParseAddr("::ffff:192.0.2.10"))
	b.Open(client)
	await(3)
	expect(t, a, client, 2) // its own, once each
	closed()
	closed()
	await(2)
	stopA()
	expect(t, b, client, 1)
}

func TestClientsAreToldApart(t *testing.T) {
	tracker := New(statetest.New(t))
	for _, ip := range []string{"2001:db8::1", "2001:db8::ffff:2", "2001:db8:0:1::1", "192.0.2.11"} {
		tracker.Open(netip.MustParseAddr(ip))
	}
	tracker.Open(netip.Addr{})
	expect(t, tracker, netip.MustParseAddr("2001:db8::9"), 2)
	expect(t, tracker, client, 0)
	expect(t, tracker, netip.Addr{}, 0)
}

func TestNothingIsStoredUnlessShared(t *testing.T) {
	path := filepath.Join(t.TempDir(), "state.db")
	tracker, stop := run(t, statetest.Open(t, "sqlite:"+path))
	tracker.Open(client)
	tracker.Share(false)
	stop()
	if _, err := os.Stat(path); !os.IsNotExist(err) {
		t.Errorf("the state file was made: %v", err)
	}
}

// cutOff is a store that its daemon can be cut off from, as by kill -9.
type cutOff struct {
	state.Leases
	cut atomic.Bool
}

func (c *cutOff) Lease(ctx context.Context, now time.Time, holder string, open map[string]int, ttl time.Duration) error {
	if c.cut.Load() {
		return os.ErrDeadlineExceeded
	}
	return c.Leases.Lease(ctx, now, holder, open, ttl)
}

// The clock inside synctest is simulated, so these sleeps take no time.
func TestLeasesAreRenewedLapseAndComeBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := statetest.New(t)
		link, watcher := &cutOff{Leases: store}, New(store)
		daemon, _ := run(t, link)
		daemon.Share(true)
		daemon.Open(client)
		time.Sleep(5*time.Minute + time.Second)
		expect(t, watcher, client, 1)

		link.cut.Store(true)
		time.Sleep(30 * time.Second)
		expect(t, watcher, client, 0)

		link.cut.Store(false)
		time.Sleep(2 * time.Second)
		expect(t, watcher, client, 1)
	})
}
