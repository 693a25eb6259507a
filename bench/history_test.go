//go:build bench

package bench

import (
	"encoding/json"
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"runtime/debug"
	"strings"
	"time"

	"github.com/postern/postern/e2e/lab"
	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/observe/history"
	"github.com/postern/postern/internal/testkit/historytest"
)

var historyRecipients = flag.Int("recipients", 10_000_000, "how many recipients the history has that is searched")

func (r *run) historySection(keys string) string {
	return fmt.Sprintf("[history]\nurl = \"sqlite:%s/history.db\"\nsubjects = true\n%s", r.t.TempDir(), keys)
}

func (r *run) policydWithHistory() *daemon {
	p := r.policy(blockRule + r.historySection("") + lab.PolicydAlone)
	p.WriteFile("blocked.txt", numbered("spam%d.example\n", 1000))
	return r.start(lab.Policyd, p)
}

// settled is a side that waits, after its round, until the daemon has written its history.
// That work would otherwise slow the next side down.
func (d *daemon) settled(round side) side {
	return func() sample {
		result := round()
		for before := ""; before != cpuTicks(d.PID()); time.Sleep(1100 * time.Millisecond) {
			before = cpuTicks(d.PID())
		}
		return result
	}
}

func cpuTicks(pid int) string {
	text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	return strings.Join(strings.Fields(string(text))[13:15], " ")
}

func withAndWithoutHistory(r *run) {
	with, without := r.policydWithHistory(), r.policydWithList(1000)
	// The writer starts half a second after the load, so a round follows a second that is not counted.
	underWay := func(d *daemon) side {
		asked := r.askers(d.IP+policyPort, withListed(1000))
		return d.settled(func() sample {
			asked.until(time.Now().Add(time.Second), math.MaxInt64)
			return asked.until(time.Now().Add(2**roundTime), math.MaxInt64)
		})
	}
	on, off := alternate(underWay(with), underWay(without))
	r.compare("Gate and a list, at full speed", 0.6,
		entrant{"policyd with a history", on, memory(with.PID())}, entrant{"policyd without one", off, memory(without.PID())})

	// The queue alone holds three seconds of this.
	const rate, seconds = 5000, 30
	d, start := r.policydWithHistory(), time.Now()
	r.askers(d.IP+policyPort, func(n int) question {
		time.Sleep(time.Until(start.Add(time.Duration(n) * time.Second / rate)))
		return withListed(1000)(n)
	}).upTo(rate * seconds)
	r.atMost("A history of 5,000 recipients a second for 30 s: time", time.Since(start).Seconds(), seconds+1, "s")
	d.settled(func() sample { return sample{} })()
	stored := strings.Count(d.Run(r.t, "why", "--json", "--last", "0"), "\n")
	r.atMost("The same: recipients that the history lacks", float64(rate*seconds-stored), 0, "")
}

func historyThroughPostfix(r *run) {
	const messages = 1000
	letter := r.letterFile()
	through := func(keeps bool) side {
		rules := blockRule + limitRule("client.ip", 1e9) + dmarcRule + lab.BothDoors
		log := r.t.TempDir() + "/mail.log"
		if keeps {
			rules += r.historySection(fmt.Sprintf("mta_log = %q\n", log))
		}
		p := r.policy(rules)
		p.WriteFile("blocked.txt", numbered("spam%d.example\n", 1000))
		mta := r.postfix(lab.PostfixConfig{Postern: p, Wiring: []string{"policy.cf", "milter.cf"}})
		must(r.t, os.Symlink(mta.LogFile(), log))
		d := r.start(lab.Serve, p)
		if keeps {
			r.t.Cleanup(func() {
				if delivered := strings.Count(p.Run(r.t, "why", "--json", "--last", "0", "--verdict", "delivered"), "\n"); delivered != messages*(*rounds+1) {
					r.t.Errorf("the history has %d delivered messages", delivered)
				}
			})
		}
		return d.settled(r.smtpSource(mta, letter, messages))
	}
	on, off := alternate(through(true), through(false))
	r.compare("Through Postfix, with mta_log", 0.95, entrant{name: "serve with a history", sample: on}, entrant{name: "serve without one", sample: off})
}

// monthOfMail is the nth message of a site with 300 domains. It has two recipients, on average.
func monthOfMail(n int, at time.Time) historytest.Mail {
	random := rand.New(rand.NewPCG(uint64(n), 0))
	// Half of all choices fall on the first few of the range, as with real senders and words.
	skewed := func(most int) int { return random.IntN(1 + random.IntN(1+random.IntN(1+random.IntN(most)))) }
	from := skewed(1_000_000)
	m := historytest.Mail{
		Time: at, Client: clientIP(from % 60_000), ClientName: fmt.Sprintf("mail.sender%d.example", from/10), TLS: true, Delivered: true,
		Sender: fmt.Sprintf("user%d@sender%d.example", from%10, from/10), QueueID: fmt.Sprintf("%010X", n), MessageID: fmt.Sprintf("%d@sender.example", n),
		Subject: fmt.Sprintf("Your word%d and word%d of word%d", skewed(100), skewed(10_000), skewed(100_000)),
	}
	domain, user := skewed(300), random.IntN(50)
	for i := range 1 + n%3 {
		m.Recipients = append(m.Recipients, fmt.Sprintf("user%d@domain%d.example", user+i, domain))
	}
	return m
}

// fillMonth sends the mail through the engine, on one core while the other writes. Large
// batches save time. The last are small, to leave the index in as many pieces as a daemon does.
func (r *run) fillMonth(s *setup.Setup, messages int, end time.Time) {
	const month = 30 * 24 * time.Hour
	defer debug.SetGCPercent(debug.SetGCPercent(400))
	type batch struct {
		entries []*history.Entry
		end     time.Time
	}
	batches := make(chan batch, 1)
	go func() {
		defer close(batches)
		for n := 0; n < messages && r.t.Context().Err() == nil; {
			var mail []historytest.Mail
			for last := n + min(20_000, (messages-n)/100+1); n < last; n++ {
				mail = append(mail, monthOfMail(n, end.Add(month/time.Duration(messages)*time.Duration(n)-month)))
			}
			entries, err := historytest.Entries(r.t.Context(), s, mail)
			if err != nil {
				r.t.Error(err)
			}
			batches <- batch{entries, mail[len(mail)-1].Time}
		}
	}()
	for b := range batches {
		must(r.t, s.History.Write(r.t.Context(), b.entries))
		for steps, more := len(b.entries)/5000, true; steps > 0 || more; steps-- {
			var err error
			more, err = s.History.Tidy(r.t.Context(), b.end)
			must(r.t, err)
		}
	}
}

func searchHistory(r *run) {
	policy := fmt.Sprintf("local_domains = [%s]\n%s", numbered(`"domain%d.example",`, 300), r.historySection("max_size = \"100GB\"\nkeep = \"31d\""))
	s, err := setup.Parse(r.t.TempDir()+"/postern.toml", []byte(policy), setup.Options{})
	must(r.t, err)
	defer func() { must(r.t, s.Close()) }()
	messages, now := *historyRecipients/2, time.Now()
	r.fillMonth(s, messages, now)

	size := grouped(float64(*historyRecipients)) + " recipients: "
	// Each is asked once, of messages from all over the month, and the slowest counts.
	slowest := func(what string, most float64, ask func(historytest.Mail)) {
		var longest time.Duration
		for i := range 20 {
			m, start := monthOfMail((messages-1)/19*i, now), time.Now()
			ask(m)
			longest = max(longest, time.Since(start))
		}
		r.atMost(size+what, longest.Seconds()*1e3, most, "ms")
	}
	find := func(q history.Query, least int) {
		page, err := s.History.Search(r.t.Context(), q)
		must(r.t, err)
		_, err = json.Marshal(page.Messages)
		if err != nil || len(page.Messages) < least {
			r.t.Fatalf("%+v finds nothing: %v", q, err)
		}
	}
	slowest("a search by sender", 100, func(m historytest.Mail) { find(history.Query{Text: m.Sender}, 1) })
	slowest("by recipient, for a domain", 100, func(m historytest.Mail) {
		_, domain, _ := strings.Cut(m.Recipients[0], "@")
		find(history.Query{Text: m.Recipients[0], Scope: history.Scope{domain}}, 1)
	})
	slowest("by queue id", 100, func(m historytest.Mail) { find(history.Query{Text: m.QueueID}, 1) })
	slowest("a week by subject", 1000, func(m historytest.Mail) { find(history.Query{Subject: m.Subject, Since: now.AddDate(0, 0, -7)}, 0) })
	slowest("the overview of 30 days", 500, func(historytest.Mail) {
		overview, err := s.History.Overview(r.t.Context(), now.AddDate(0, 0, -30), now, nil)
		must(r.t, err)
		if overview.Rules[0].Count < int64(*historyRecipients)-1 {
			r.t.Fatalf("the overview has %v", overview.Rules)
		}
	})
	bytes, err := s.History.Size(r.t.Context())
	must(r.t, err)
	r.bound(size+"disk for each million", fmt.Sprintf("%.0f MB", float64(bytes)/float64(*historyRecipients)), "", true)
}
