//go:build bench

package bench

import (
	"fmt"
	"strings"
	"time"

	"github.com/postern/postern/e2e/lab"
)

// What "the same" and "in proportion to ten times the work" allow for noise.
const (
	same       = 1.15
	proportion = 10 * same
)

func growLists(r *run) {
	small, large := r.policydWithList(100_000), r.policydWithList(1_000_000)
	usual, tenfold := alternate(r.askers(small.IP+policyPort, withListed(100_000)).round, r.askers(large.IP+policyPort, withListed(1_000_000)).round)
	r.grew("Lists of 100,000 and 1,000,000: time a request", usual, tenfold, same)
	r.atMost("A list of 1,000,000: time to start", large.startup.Seconds(), 3, "s")
	r.atMost("A list of 1,000,000: peak memory", large.peak(), 200, "MB")
}

func growBlocks(r *run) {
	const block = `
[[destination]]
match = "user%[1]d@example.org"
rule  = [{ sender = "eve@foe%[1]d.example", action = "reject" }]
`
	among := func(blocks int) side {
		d := r.start(lab.Policyd, r.policy(numbered(block, blocks)+lab.PolicydAlone))
		return r.askers(d.IP+policyPort, func(n int) question {
			user := n * 7919 % blocks
			q := ordinary(user)
			if n%10 == 0 {
				q.sender, q.want = fmt.Sprintf("eve@foe%d.example", user), "550 5.7.1"
			}
			return q
		}).round
	}
	usual, tenfold := alternate(among(1000), among(10_000))
	r.grew("1,000 and 10,000 destination blocks: time a request", usual, tenfold, same)
}

func growRecipients(r *run) {
	text := r.signed(10 << 10)
	_, m := r.milterd("unix", dmarcRule)
	to := func(count int) side {
		recipients := strings.Fields(numbered("user%d@example.org ", count))
		send := func(int) error { return m.passes(clientIP(0), text, recipients...) }
		return r.load(func() job { return send }).round
	}
	usual, tenfold := alternate(to(100), to(1000))
	r.grew("100 and 1,000 recipients: time a message", usual, tenfold, proportion)
}

func growBody(r *run) {
	of := func(size int) (*daemon, side) {
		text := r.signed(size)
		d, m := r.milterd("unix", dmarcRule)
		return d, timed(1, func() { must(r.t, m.passes(clientIP(0), text, "bob@example.org")) })
	}
	small, sendSmall := of(20e6)
	large, sendLarge := of(200e6)
	usual, tenfold := alternate(sendSmall, sendLarge)
	r.grew("Signed bodies of 20 and 200 MB: time a message", usual, tenfold, proportion)
	r.ratio("Signed bodies of 20 and 200 MB: peak memory",
		fmt.Sprintf("%.0f and %.0f MB", small.peak(), large.peak()), large.peak()/small.peak(), same)
}

// growConnections leaves each connection idle after one piece of work.
func growConnections(r *run) {
	measure := func(name string, d *daemon, open func(n int)) {
		open(0) // what the first use costs is no connection's
		before, opened := d.resident(), 0
		for _, count := range []int{500, 5000} {
			for opened < count {
				opened++
				open(opened)
			}
			time.Sleep(idleTime)
			r.atMost(fmt.Sprintf("%s open connections to %s: memory for each", grouped(float64(count)), name),
				(d.resident()-before)*1000/float64(count), 64, "KB")
		}
	}
	policyd := r.policydWithList(1000)
	measure("policyd", policyd, func(n int) { must(r.t, r.asker(policyd.IP+policyPort, ordinary)(n)) })

	text := r.signed(10 << 10)
	milterd, m := r.milterd("tcp", dmarcRule)
	measure("milterd", milterd, func(n int) {
		mta, err := m.connect(clientIP(n))
		must(r.t, err)
		r.t.Cleanup(func() { _ = mta.Close() })
		if result, err := mta.Send(text, sender, "bob@example.org"); err != nil || !authenticated(result.Header) {
			r.t.Fatalf("connection %d: %+v, %v", n, result, err)
		}
	})
}

func idleDaemons(r *run) {
	p := r.policy(blockRule + dmarcRule + lab.BothDoors + "[relayd]\nlisten = \"inet:127.0.0.1:10025\"\n")
	p.WriteFile("blocked.txt", numbered("spam%d.example\n", 1000))
	policyd, milterd, relayd := r.start(lab.Policyd, p), r.start(lab.Milterd, p), r.start(lab.Relayd, p)
	r.askers(p.IP+policyPort, withRelaying).round()
	r.mail(milter{"tcp", p.IP + milterPort}, r.signed(10<<10))()
	time.Sleep(idleTime)
	r.atMost("policyd, idle after a round of work: memory", policyd.resident(), 35, "MB")
	r.atMost("milterd, idle after a round of work: memory", milterd.resident(), 35, "MB")
	r.atMost("relayd, idle: memory", relayd.resident(), 35, "MB")
}

// millionKeys gives each of a million senders its one message, and then sees that
// the earliest are still remembered.
func millionKeys(r *run) {
	const keys = 1_000_000
	d := r.start(lab.Policyd, r.policy(limitRule("sender.address", 1)+lab.PolicydAlone))
	l := r.askers(d.IP+policyPort, func(n int) question {
		q := ordinary(n)
		if q.sender = fmt.Sprintf("sender%d@example.net", n%keys); n > keys {
			q.want = "450 4.7.1"
		}
		return q
	})
	l.upTo(keys + 10_000)
	r.atMost("A million counters in SQLite: peak memory", d.peak(), 150, "MB")
}

func replayLog(r *run) {
	const decisions = 100_000
	d := r.policydWithList(1000)
	r.askers(d.IP+policyPort, withListed(1000)).upTo(decisions)
	d.Stop()
	took := timed(1, func() {
		if out := d.Run(r.t, "replay", d.log.file.Name()); !strings.Contains(out, "0 of 100000 verdicts would change") {
			r.t.Fatal(out)
		}
	})()
	r.atMost("postern replay of 100,000 decisions: time", took.each().Seconds(), 10, "s")
}
