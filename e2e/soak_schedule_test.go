package e2e_test

import (
	"database/sql"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	_ "modernc.org/sqlite"

	"github.com/postern/postern/e2e/lab"
	"github.com/postern/postern/internal/testkit/proctest"
)

// A soakFault lasts until it has been felt, so that none is passed by luck.
type soakFault struct {
	name       string
	begin, end func()
	signs      func() int // how often it has shown so far
}

// schedule orders the faults. The last rounds end no daemon, so that what leaks
// in them is still there to be found.
func (s *soakSite) schedule(random *rand.Rand, rounds int) []soakFault {
	var schedule []soakFault
	add := func(faults []soakFault) {
		for _, i := range random.Perm(len(faults)) {
			schedule = append(schedule, faults[i])
		}
	}
	restarts, others := s.restarts(), slices.Concat(s.edits(), s.outages())
	for range rounds - 1 {
		add(slices.Concat(restarts, others))
	}
	add(restarts)
	for range rounds {
		add(others)
	}
	return schedule
}

// endure sends one batch into a fault, and another while it lasts.
func (s *soakSite) endure(fault soakFault, before, during []soakMessage) {
	signs := fault.signs()
	s.send(before)
	fault.begin()
	s.send(during)
	s.waitOnMail("a sign of: "+fault.name, func() bool { return fault.signs() > signs })
	fault.end()
	s.awaitProbes(during)
}

func (s *soakSite) restarts() []soakFault {
	var faults []soakFault
	for i, port := range []string{"10040", "10041", "10025"} {
		program := soakDaemons[i]
		start := func() { s.postern.Start(program) }
		refusals := func() int { return strings.Count(s.mx.Log(), ":"+port+": Connection refused") }
		faults = append(faults,
			soakFault{"kill -9 " + string(program), func() { s.postern.Daemon(program).Kill() }, start, refusals},
			soakFault{"SIGTERM to " + string(program), func() { s.drain(program) }, start, refusals})
	}
	return append(faults, s.blackout())
}

// blackout has every outage at once, and the daemons must start in the midst of it.
func (s *soakSite) blackout() soakFault {
	outages, restarted := s.outages(), false
	return soakFault{
		name: "the daemons restart while all else is down",
		begin: func() {
			for _, outage := range outages {
				outage.begin()
			}
			for _, program := range soakDaemons {
				s.postern.Daemon(program).Kill()
			}
			s.postern.Start(soakDaemons...)
			restarted = true
		},
		end: func() {
			for _, outage := range outages {
				outage.end()
			}
			restarted = false
		},
		signs: func() int {
			if !restarted { // the counters are still the old daemons'
				return 0
			}
			return s.metric(lab.Policyd, "postern_faults_total", "") + s.metric(lab.Milterd, "postern_faults_total", "")
		},
	}
}

// drain requires a daemon to finish its work and leave of its own accord.
func (s *soakSite) drain(program lab.Program) {
	daemon := s.postern.Daemon(program)
	daemon.Signal(syscall.SIGTERM)
	if err, cut := daemon.Wait(), daemon.Lines("did not finish in time"); err != nil || len(cut) > 0 {
		s.t.Errorf("%s did not drain: %v %s", program, err, cut)
	}
}

func (s *soakSite) edits() []soakFault {
	var stricterList bool
	reloads := func(result string) func() int {
		return func() int { return s.metric(lab.Milterd, "postern_reloads_total", result) }
	}
	logged := func(text string) func() int {
		return func() int { return len(s.postern.Daemon(lab.Milterd).Lines(text, "blocked.txt")) }
	}
	return []soakFault{{
		name:  "a new policy",
		begin: func() { s.writePolicy(!s.stricter); s.hangUp() },
		end:   s.hangUp,
		signs: reloads("success"),
	}, {
		name:  "a faulty policy",
		begin: func() { s.postern.WritePolicy(officePolicy + "[[rule]]\naction = 'rejetc'\n"); s.hangUp() },
		end:   func() { s.writePolicy(s.stricter); s.hangUp() },
		signs: reloads("failure"),
	}, {
		name:  "a new list",
		begin: func() { stricterList = !stricterList; s.writeList(stricterList) },
		end:   s.hangUp,
		signs: logged("list loaded"),
	}, {
		name:  "a faulty list",
		begin: func() { s.postern.WriteFile("blocked.txt", "example.net\nnot an address\n") },
		end:   func() { s.writeList(stricterList); s.hangUp() },
		signs: logged("list not loaded"),
	}}
}

func (s *soakSite) hangUp() {
	for _, program := range soakDaemons {
		s.postern.Daemon(program).Reload(s.t)
	}
}

func (s *soakSite) outages() []soakFault {
	faultsOf := func(rule string) func() int {
		return func() int { return s.metric(lab.Milterd, "postern_faults_total", `rule="`+rule+`"`) }
	}
	lookupFaults := func() int {
		return s.metric(lab.Policyd, "postern_faults_total", `rule="suspended"`) + faultsOf("suspended")()
	}
	filler := filepath.Join(s.disk, "filler")
	return []soakFault{
		{"the DNS stalls", func() { s.lab.DNS.Stall(true) }, func() { s.lab.DNS.Stall(false) }, faultsOf("dmarc")},
		{"Redis stops", s.redis.Stop, s.redis.Restart, lookupFaults},
		{"the scanner dies", func() { s.clamd.Kill() }, func() { s.clamd.Restart(s.t) }, faultsOf("virus")},
		{"the state's disk fills", func() { s.fillDisk(filler) }, func() { s.must(os.Remove(filler)) }, faultsOf("rate")},
	}
}

// fillDisk first empties SQLite's log, whose room would last for a long time.
func (s *soakSite) fillDisk(filler string) {
	db, err := sql.Open("sqlite", filepath.Join(s.disk, "state.db"))
	s.must(err)
	proctest.WaitFor(s.t, "a checkpoint", func() bool {
		var busy, pages, moved int
		return db.QueryRow("PRAGMA wal_checkpoint(TRUNCATE)").Scan(&busy, &pages, &moved) == nil && busy == 0
	})
	s.must(db.Close())
	if err := os.WriteFile(filler, make([]byte, soakDiskSize), 0o600); !errors.Is(err, syscall.ENOSPC) {
		s.t.Fatalf("filling the disk: %v", err)
	}
}
