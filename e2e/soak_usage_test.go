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
	descriptors int // less those in the pool
	pool        int // connections to Redis, which are kept for reuse
	heapMB      int // the collector's goal, which follows the live heap
	residentMB  int
}

// What a daemon may have gained. Nothing here grows with the number of messages.
const (
	redisPoolSize   = 32
	spareGoroutines = 2
	spareHeapMB     = 16
	spareResidentMB = 48 // the heap, and SQLite's cache of 16 MB
)

func (u soakUsage) within(began soakUsage) bool {
	return u.goroutines <= began.goroutines+spareGoroutines && u.descriptors <= began.descriptors && u.pool <= redisPoolSize &&
		u.heapMB <= began.heapMB+spareHeapMB && u.residentMB <= began.residentMB+spareResidentMB
}

func (s *soakSite) usage(program lab.Program) soakUsage {
	var u soakUsage
	sockets := s.sockets()
	paths, err := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", s.postern.Daemon(program).PID()))
	s.must(err)
	toRedis := fmt.Sprintf(":%04X", netip.MustParseAddrPort(s.redis.Addr).Port())
	for _, path := range paths {
		if target, _ := os.Readlink(path); strings.HasSuffix(sockets[target], toRedis) {
			u.pool++
		} else {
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

// usageAtRest stops the site's Postfix, which has connections open, and takes
// each daemon's usage once it is steady.
func (s *soakSite) usageAtRest() map[lab.Program]soakUsage {
	s.mx.Stop()
	usages := map[lab.Program]soakUsage{}
	for _, program := range soakDaemons {
		proctest.WaitFor(s.t, string(program)+" to come to rest", func() bool {
			last := usages[program]
			usages[program] = s.usage(program)
			return usages[program] == last
		})
	}
	return usages
}

func (s *soakSite) expectUsage(began map[lab.Program]soakUsage) {
	s.mx.Stop()
	for _, program := range soakDaemons {
		var now soakUsage
		func() {
			defer func() { s.t.Logf("%s began with %+v and ends with %+v", program, began[program], now) }()
			proctest.WaitFor(s.t, string(program)+" to hold no more than at the start", func() bool {
				now = s.usage(program)
				return now.within(began[program])
			})
		}()
	}
}
