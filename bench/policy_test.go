//go:build bench

package bench

import (
	"fmt"
	"net"
	"os"
	"sync/atomic"
	"syscall"

	"github.com/postern/postern/e2e/lab"
	"github.com/postern/postern/internal/testkit/proctest"
	"github.com/postern/postern/internal/testkit/scannertest"
)

const blockRule = `
[[rule]]
name   = "blocked senders"
sender = "file:blocked.txt"
action = "reject"
`

func (r *run) policydWithList(entries int) *daemon {
	p := r.policy(blockRule + lab.PolicydAlone)
	p.WriteFile("blocked.txt", numbered("spam%d.example\n", entries))
	return r.start(lab.Policyd, p)
}

// withRelaying makes every tenth question a stranger's attempt to relay.
func withRelaying(n int) question {
	q := ordinary(n)
	if n%10 == 0 {
		q.recipient, q.want = "bob@elsewhere.example", "530 5.7.0"
	}
	return q
}

// withListed takes another tenth's senders from all over the list.
func withListed(entries int) func(int) question {
	return func(n int) question {
		q := withRelaying(n)
		if n%10 == 1 {
			q.sender, q.want = fmt.Sprintf("eve@spam%d.example", n/10*7919%entries), "550 5.7.1"
		}
		return q
	}
}

func besideDunno(r *run) {
	ip := lab.NewIP()
	peer := r.emptyDoors(onTCP(ip))
	d, workload := r.policydWithList(1000), withListed(1000)

	asked := r.askers(d.IP+policyPort, workload)
	ours, theirs := alternate(asked.round, r.askers(ip+policyPort, func(n int) question {
		q := workload(n)
		q.want = dunno
		return q
	}).round)
	d.log.await(`"msg":"decision"`, int(asked.next.Load()))
	r.compare("Gate and a 1,000-domain list", 0.72,
		entrant{"policyd", ours, memory(d.PID())}, entrant{"a Go server that only answers DUNNO", theirs, memory(peer.PID())})
}

// The limit is one that only the flooder reaches.
const (
	allowance = 5000
	flooder   = "198.19.0.1"
)

func limitRule(by string, most int) string {
	return fmt.Sprintf("[[rule]]\nname = \"rate\"\naction = \"limit\"\nlimit = { by = %q, max = %d, per = \"1h\" }\n", by, most)
}

// flooded uses up the flooder's allowance, and gives it a tenth of the questions.
func (r *run) flooded(addr string) side {
	l := r.askers(addr, func(n int) question {
		q := withRelaying(n)
		if n <= allowance {
			q = ordinary(n)
			q.client = flooder
		} else if n%10 == 1 {
			q.client, q.want = flooder, "450 4.7.1"
		}
		return q
	})
	l.upTo(allowance)
	return l.round
}

// postfwd starts postfwd1, the faster of the two at this work, and returns its
// address and process. Its cache is off, because no request comes twice.
func (r *run) postfwd(logging string) (addr string, pid int) {
	ip, pidFile := lab.NewIP(), r.t.TempDir()+"/pid"
	r.Run(r.t, proctest.Find(r.t, "postfwd1", "postfwd"), "--daemon", logging, "--interface", ip, "--port", policyPort[1:],
		"--user", "nobody", "--group", "nogroup", "--pidfile", pidFile, "--cache", "0", "--nodns", "--norulestats",
		"--file", r.WriteFile("postfwd.cf", fmt.Sprintf(`
id=TRUSTED; client_address=192.0.2.0/24; action=OK
id=GATE; recipient_domain!=example.org; action=530 5.7.0 Authentication required
id=RATE; action=rate(client_address/%d/3600/450 4.7.1 Too many messages)
`, allowance)))
	proctest.WaitFor(r.t, "postfwd to listen", func() bool { // it listens only as a daemon, which leaves its parent
		text, _ := os.ReadFile(pidFile)
		_, err := fmt.Sscan(string(text), &pid)
		return err == nil && proctest.Listening("tcp", ip+policyPort)
	})
	r.t.Cleanup(func() { _ = syscall.Kill(pid, syscall.SIGKILL) })
	return ip + policyPort, pid
}

// syslog takes lines on the Lab's own loopback, and only counts them.
func (r *run) syslog() *atomic.Int64 {
	socket, err := net.ListenPacket("udp", "127.0.0.1:514")
	must(r.t, err)
	r.t.Cleanup(func() { _ = socket.Close() })
	lines := new(atomic.Int64)
	go func() {
		for line := make([]byte, 4<<10); ; lines.Add(1) {
			if _, _, err := socket.ReadFrom(line); err != nil {
				return
			}
		}
	}()
	return lines
}

func besidePostfwd(r *run) {
	logged := r.syslog()
	usual, usualPID := r.postfwd("--socktype=udp")
	silent, silentPID := r.postfwd("--perfmon")
	d := r.start(lab.Policyd, r.policy(limitRule("client.ip", allowance)+lab.PolicydAlone))

	sides := []side{r.flooded(d.IP + policyPort), r.flooded(usual), r.flooded(silent)}
	before := logged.Load()
	results := takeTurns(sides...)
	if logged.Load() == before {
		r.t.Fatal("postfwd logged none of its refusals")
	}
	ours := entrant{"policyd", results[0], memory(d.PID())}
	r.compare("Gate and a rate limit, SQLite", 12, ours, entrant{"postfwd", results[1], memory(usualPID)})
	r.compare("The same, if only policyd logs", 0, ours, entrant{"postfwd with its log off", results[2], memory(silentPID)})
}

func besidePostgrey(r *run) {
	peer := scannertest.Postgrey(r.t)
	d := r.start(lab.Policyd, r.policy("[[rule]]\nname = \"greylist\"\naction = \"greylist\"\n"+lab.PolicydAlone))
	newTriplets := func(addr, want string) side {
		return r.askers(addr, func(n int) question {
			q := ordinary(n)
			q.want = want
			return q
		}).round
	}
	ours, theirs := alternate(newTriplets(d.IP+policyPort, "450 4.7.1"), newTriplets(peer.Addr, "DEFER_IF_PERMIT 4.2.0 Greylisted"))
	r.compare("Greylisting new triplets, SQLite", 8,
		entrant{"policyd", ours, memory(d.PID())}, entrant{"postgrey", theirs, memory(peer.PID())})
}
