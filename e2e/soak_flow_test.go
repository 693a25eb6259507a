package e2e_test

import (
	"maps"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/postern/postern/e2e/lab"
	"github.com/postern/postern/internal/testkit/proctest"
)

func (s *soakSite) nextBatch() []soakMessage {
	batch := s.batches[0]
	s.batches = s.batches[1:]
	return batch
}

// send hands each message to its origin, and waits for no delivery.
func (s *soakSite) send(batch []soakMessage) []soakMessage {
	clients := map[*soakOrigin]*lab.Client{}
	for origin, mta := range s.origins {
		clients[origin] = lab.Dial(s.t, origin.from, mta.Addr)
		defer clients[origin].Close()
	}
	for _, m := range batch {
		if m.direct {
			s.sender.add(m)
		} else {
			clients[m.origin].Send(m.text(), m.sender(), m.recipients...).Expect("250")
		}
	}
	return batch
}

// awaitProbes waits until the probes that end a batch have come through, which
// shows that the site has recovered.
func (s *soakSite) awaitProbes(batch []soakMessage) {
	for _, probe := range batch[len(batch)-len(soakProbes):] {
		s.waitOnMail("mail from "+probe.sender(), func() bool { return s.ledger.account(probe, probe.recipients[0]).copies > 0 })
	}
}

// awaitBacklog waits until the sender has at most so many messages left. The time
// limit is on each step, since a long queue is slow but not stuck.
func (s *soakSite) awaitBacklog(most int64) {
	for left := s.sender.pending.Load(); left > most; left = s.sender.pending.Load() {
		proctest.WaitFor(s.t, "the sender's queue to shrink", func() bool { return s.sender.pending.Load() < left })
	}
}

// awaitTries lets some more mail meet whatever is broken now.
func (s *soakSite) awaitTries() {
	enough := s.sender.tries.Load() + min(s.sender.pending.Load(), 15)
	proctest.WaitFor(s.t, "more tries", func() bool { return s.sender.tries.Load() >= enough })
}

// waitOnMail flushes the queues if the wait is long. A Postfix that retries a
// message before it has let go of it sets that message aside for minutes.
func (s *soakSite) waitOnMail(what string, holds func() bool) {
	s.t.Helper()
	tick := time.NewTicker(5 * time.Second)
	defer tick.Stop()
	proctest.WaitFor(s.t, what, func() bool {
		select {
		case <-tick.C:
			for _, mta := range s.mtas() {
				mta.Flush(s.t)
			}
		default:
		}
		return holds()
	})
}

// soakAttempts is how often a message may be tried once no fault is left. It allows
// for Postfix hanging up after 20 refusals, and for groups that take turns.
const soakAttempts = 20

// settle waits until each message has left its queue or has had its attempts.
func (s *soakSite) settle() {
	s.sender.settling.Store(true)
	defer s.sender.settling.Store(false)
	s.awaitBacklog(0)
	for _, mta := range s.origins {
		s.retryQueue(mta)
	}
	proctest.WaitFor(s.t, "an empty spool", func() bool {
		waiting, _ := os.ReadDir(filepath.Join(s.disk, "spool/waiting")) // there is none before the first notice
		return len(waiting) == 0
	})
	s.retryQueue(s.mx)
}

// closeBooks settles the site for the last time, and enters what stays in the queues.
func (s *soakSite) closeBooks() {
	s.settle()
	for _, mta := range s.mtas() {
		for _, q := range mta.Queue(s.t) {
			s.ledger.enterQueued(q)
		}
	}
}

func (s *soakSite) mtas() []*lab.MTA { return append(slices.Collect(maps.Values(s.origins)), s.mx) }

// deferrals counts the 4xx that recipients have got from the site.
func (s *soakSite) deferrals() int {
	count := int(s.sender.deferrals.Load())
	for _, mta := range s.origins {
		count += strings.Count(mta.Log(), "status=deferred")
	}
	return count
}

func (s *soakSite) retryQueue(mta *lab.MTA) {
	logged := mta.LogFromNow()
	pending := func() int {
		queue, log := mta.Queue(s.t), logged()
		return len(slices.DeleteFunc(queue, func(q lab.Queued) bool {
			return q.Held || strings.Count(log, " "+q.ID+": from=<") > soakAttempts // the queue manager's line
		}))
	}
	// The time limit is on each step, since a long queue is slow but not stuck.
	for left := math.MaxInt; left > 0; {
		before := left
		proctest.WaitFor(s.t, "the queue of "+mta.IP+" to shrink", func() bool {
			mta.Flush(s.t)
			left = max(pending(), pending(), pending()) // a listing can miss a message that is moving
			return left < before
		})
	}
}
