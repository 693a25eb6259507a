package e2e_test

import (
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/e2e/lab"
	"github.com/postern/postern/internal/testkit/proctest"
)

// daemonMetric sums the series of one name whose labels hold label.
func daemonMetric(t *testing.T, postern *lab.Postern, program lab.Program, name, label string) int {
	t.Helper()
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
	response, err := client.Get(fmt.Sprintf("http://%s:%d/metrics", postern.IP, 10045+max(0, slices.Index(soakDaemons, program))))
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = response.Body.Close() }()
	page, err := io.ReadAll(response.Body)
	if err != nil {
		t.Fatal(err)
	}
	var sum float64
	for line := range strings.Lines(string(page)) {
		if strings.HasPrefix(line, name) && strings.Contains(line, label) {
			value, err := strconv.ParseFloat(strings.TrimSpace(line[strings.LastIndex(line, " "):]), 64)
			if err != nil {
				t.Fatal(err)
			}
			sum += value
		}
	}
	return int(sum)
}

func (s *soakSite) metric(program lab.Program, name, label string) int {
	return daemonMetric(s.t, s.postern, program, name, label)
}

// soakUsage is what a daemon holds.
type soakUsage struct {
	goroutines  int
	descriptors int // less those in the pools
	redisPool   int // connections that are kept for reuse
	sqlPool     int
	sqlitePool  int // two for a connection, and one for each file
	heapMB      int // the collector's goal, which follows the live heap
	residentMB  int
}

// What a daemon may have gained. Nothing here grows with the number of messages.
const (
	redisPoolSize   = 32
	sqlPoolSize     = 3 * 4 // for three tables
	sqlitePoolSize  = 12    // for the state and the history
	spareGoroutines = 2
	spareHeapMB     = 16
	spareResidentMB = 48 // the heap, and SQLite's cache of 16 MB
)

func (u soakUsage) within(began soakUsage) bool {
	return u.goroutines <= began.goroutines+spareGoroutines && u.descriptors <= began.descriptors &&
		u.redisPool <= redisPoolSize && u.sqlPool <= sqlPoolSize && u.sqlitePool <= sqlitePoolSize &&
		u.heapMB <= began.heapMB+spareHeapMB && u.residentMB <= began.residentMB+spareResidentMB
}

func (s *soakSite) usage(program lab.Program) soakUsage {
	var u soakUsage
	sockets := s.sockets()
	paths, err := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", s.postern.Daemon(program).PID()))
	s.must(err)
	leadsTo := func(target, server string) bool {
		return strings.HasSuffix(sockets[target], fmt.Sprintf(":%04X", netip.MustParseAddrPort(server).Port()))
	}
	for _, path := range paths {
		switch target, _ := os.Readlink(path); {
		case leadsTo(target, s.redis.Addr):
			u.redisPool++
		case leadsTo(target, s.db.Addr):
			u.sqlPool++
		case strings.Contains(filepath.Base(target), ".db"):
			u.sqlitePool++
		default:
			u.descriptors++
		}
	}
	u.goroutines = s.metric(program, "go_goroutines", "")
	u.heapMB = s.metric(program, "go_memstats_next_gc_bytes", "") >> 20
	u.residentMB = s.metric(program, "process_resident_memory_bytes", "") >> 20
	return u
}

// sockets gives the remote address of each TCP socket, by the name that a descriptor links to.
func (s *soakSite) sockets() map[string]string {
	table, err := os.ReadFile("/proc/net/tcp")
	s.must(err)
	remotes := map[string]string{}
	for line := range strings.Lines(string(table)) {
		fields := strings.Fields(line)
		remotes["socket:["+fields[9]+"]"] = fields[2]
	}
	return remotes
}

// usageAtRest takes each daemon's usage once it is steady, with the site's Postfix and its
// connections gone. If began is not nil, the usage must come back to that.
func (s *soakSite) usageAtRest(began map[lab.Program]soakUsage) map[lab.Program]soakUsage {
	s.settle()
	s.mx.Stop()
	usages := map[lab.Program]soakUsage{}
	for _, program := range soakDaemons {
		// A leak must not end the run, since the ledger is still to be read.
		patience := time.Now().Add(time.Minute)
		proctest.WaitFor(s.t, string(program)+" to come to rest", func() bool {
			last := usages[program]
			usages[program] = s.usage(program)
			return usages[program] == last && (began == nil || last.within(began[program]) || time.Now().After(patience))
		})
		s.t.Logf("at message %d, %s holds %+v", s.batches[0][0].number, program, usages[program])
		if began != nil && !usages[program].within(began[program]) {
			s.t.Errorf("%s has grown: it began with %+v", program, began[program])
		}
	}
	s.mx.Start()
	return usages
}
