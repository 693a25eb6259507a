package e2e_test

import (
	"database/sql"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"syscall"
	"time"

	_ "modernc.org/sqlite"

	"github.com/postern/postern/e2e/lab"
	"github.com/postern/postern/internal/testkit/proctest"
)

type soakFault struct {
	name       string
	begin, end func()
	// watch returns a function that says whether the fault has shown since.
	watch func() func() bool
}

// rising watches a count.
func rising(count func() int) func() func() bool {
	return func() func() bool {
		before := count()
		return func() bool { return count() > before }
	}
}

// A soakTrouble is one fault, or several that overlap. The first lasts until it has
// been felt, so that none is passed by luck. It may hide the others, which then join it.
type soakTrouble struct {
	faults []soakFault
	inTurn bool // they end in the order that they began in, and not in the opposite one
}

// schedule orders the troubles: the stormy ones, in which daemons end, and then
// rounds in which none does.
func (s *soakSite) schedule(random *rand.Rand, rounds int) (stormy []soakTrouble, calm [][]soakTrouble) {
	kills, drains := s.restarts()
	restarts, edits, outages, lock := slices.Concat(kills, drains), s.edits(), s.outages(), s.lock()
	shuffled := func(troubles []soakTrouble, alone ...soakFault) []soakTrouble {
		for _, fault := range alone {
			troubles = append(troubles, soakTrouble{faults: []soakFault{fault}})
		}
		random.Shuffle(len(troubles), reflect.Swapper(troubles))
		return troubles
	}
	// Two outages, and one fault of another kind, at any place among them.
	overlap := func(others []soakFault) soakTrouble {
		picked := random.Perm(len(outages))
		faults := []soakFault{outages[picked[0]], outages[picked[1]]}
		return soakTrouble{slices.Insert(faults, random.IntN(3), oneOf(random, others...)), random.IntN(2) == 0}
	}
	// To set and lift a lock takes a working site, so it is around the others.
	locked := func(inner soakTrouble) soakTrouble {
		return soakTrouble{faults: append([]soakFault{lock}, inner.faults...)}
	}
	blackout := soakTrouble{faults: slices.Concat(outages, kills)}

	for range (rounds + 1) / 2 {
		stormy = append(stormy, shuffled([]soakTrouble{blackout, overlap(restarts), overlap(restarts), locked(overlap(kills))}, restarts...)...)
	}
	for range rounds {
		calm = append(calm, shuffled([]soakTrouble{overlap(edits), overlap(edits), locked(overlap(edits))}, slices.Concat(edits, outages)...))
	}
	return stormy, calm
}

// endure sends one batch into each trouble, and another while it lasts.
func (s *soakSite) endure(troubles []soakTrouble) {
	for _, trouble := range troubles {
		s.setMixed([]string{"retry", "retry", "notify"}[s.troubles%3])
		s.troubles++
		var names []string
		for _, fault := range trouble.faults {
			names = append(names, fault.name)
		}
		s.t.Logf("%s at message %d, under %s: %s", time.Now().Format(time.TimeOnly), s.batches[0][0].number, s.mixed, strings.Join(names, "; "))

		s.send(s.nextBatch())
		s.awaitBacklog(100)
		felt := trouble.faults[0].watch()
		trouble.faults[0].begin()
		during := s.send(s.nextBatch())
		s.waitOnMail("a sign of: "+names[0], felt)
		for _, fault := range trouble.faults[1:] {
			fault.begin()
			s.awaitTries()
		}
		ending := slices.Clone(trouble.faults)
		if !trouble.inTurn {
			slices.Reverse(ending)
		}
		for _, fault := range ending {
			s.awaitTries()
			fault.end()
		}
		s.awaitBacklog(100)
		s.awaitProbes(during)
		s.ledger.report(s.t)
	}
}

func (s *soakSite) restarts() (kills, drains []soakFault) {
	for i, port := range []string{"10040", "10041", "10025"} {
		program := soakDaemons[i]
		start := func() { s.startDaemons(program) }
		refused := func() func() bool {
			logged := s.mx.LogFromNow()
			return func() bool { return strings.Contains(logged(), ":"+port+": Connection refused") }
		}
		kills = append(kills, soakFault{"kill -9 " + string(program), func() { s.postern.Daemon(program).Kill() }, start, refused})
		drains = append(drains, soakFault{"SIGTERM to " + string(program), func() { s.drain(program) }, start, refused})
	}
	return kills, drains
}

// lock has a thief use the laptop's login, until a limit locks it.
func (s *soakSite) lock() soakFault {
	locked := func() bool { return strings.Contains(s.postern.Run(s.t, "locks"), soakLaptop.login) }
	return soakFault{
		name: "a login is locked",
		begin: func() {
			proctest.WaitFor(s.t, "a lock", func() bool {
				thief := lab.Dial(s.t, soakForger.ip, s.mx.Addr).LogIn()
				defer thief.Close()
				thief.Mail(soakLaptop.login)
				thief.Rcpt("bait1@other.example")
				thief.Rcpt("bait2@other.example")
				return locked()
			})
			s.sender.lockTurn.Add(1)
		},
		end: func() {
			s.sender.lockTurn.Add(1)
			s.postern.Run(s.t, "unlock", soakLaptop.login)
		},
		watch: func() func() bool {
			logged := s.mx.LogFromNow()
			return func() bool { return strings.Contains(logged(), "["+soakLaptop.ip+"]: 450 4.7.1") }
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
	reloads := func(result string) func() func() bool {
		return rising(func() int { return s.metric(lab.Milterd, "postern_reloads_total", result) })
	}
	logged := func(text string) func() func() bool {
		return rising(func() int { return len(s.postern.Daemon(lab.Milterd).Lines(text, "blocked.txt")) })
	}
	return []soakFault{{
		name:  "a new policy",
		begin: func() { s.writePolicy(!s.stricter); s.hangUp() },
		end:   s.hangUp,
		watch: reloads("success"),
	}, {
		name:  "a faulty policy",
		begin: func() { s.postern.WritePolicy(officePolicy + "[[rule]]\naction = 'rejetc'\n"); s.hangUp() },
		end:   func() { s.writePolicy(s.stricter); s.hangUp() },
		watch: reloads("failure"),
	}, {
		name:  "a new list",
		begin: func() { stricterList = !stricterList; s.writeList(stricterList) },
		end:   s.hangUp,
		watch: logged("list loaded"),
	}, {
		name:  "a faulty list",
		begin: func() { s.postern.WriteFile("blocked.txt", "example.net\nnot an address\n") },
		end:   func() { s.writeList(stricterList); s.hangUp() },
		watch: logged("list not loaded"),
	}}
}

func (s *soakSite) hangUp() {
	for _, program := range soakDaemons {
		s.postern.Daemon(program).Reload(s.t)
	}
}

func (s *soakSite) outages() []soakFault {
	faultsOf := func(rule string) func() func() bool {
		return rising(func() int {
			label := `rule="` + rule + `"`
			return s.metric(lab.Policyd, "postern_faults_total", label) + s.metric(lab.Milterd, "postern_faults_total", label)
		})
	}
	filler := filepath.Join(s.disk, "filler")
	return []soakFault{
		{"the DNS stalls", func() { s.lab.DNS.Stall(true) }, func() { s.lab.DNS.Stall(false) }, faultsOf("dmarc")},
		{"Redis stops", s.redis.Stop, s.redis.Restart, faultsOf("suspended")},
		{"PostgreSQL dies", s.db.Kill, s.db.Restart, faultsOf("barred")},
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
	var disk syscall.Statfs_t
	s.must(syscall.Statfs(s.disk, &disk))
	if err := os.WriteFile(filler, make([]byte, disk.Blocks*uint64(disk.Bsize)), 0o600); !errors.Is(err, syscall.ENOSPC) {
		s.t.Fatalf("filling the disk: %v", err)
	}
}
