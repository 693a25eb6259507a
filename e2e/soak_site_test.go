package e2e_test

import (
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/postern/postern/e2e/lab"
	"github.com/postern/postern/internal/testkit/proctest"
	"github.com/postern/postern/internal/testkit/redistest"
	"github.com/postern/postern/internal/testkit/scannertest"
)

// soakPolicy needs everything that the schedule breaks.
const soakPolicy = `
hostname       = "mx.example.org"
local_domains  = "example.org"
relay          = { enabled = true, networks = ["127.0.0.1", "127.0.10.0/24"] }
external_relay = [{ name = "mx2", networks = "{backup}" }]
message        = { mixed = "{mixed}", junk_to = "{local}+Junk@{domain}" }
dns            = { servers = "{dns}", timeout = "1s" }
redis          = { url = "{redis}" }
state          = { url = "sqlite:disk/state.db" }
submit         = { server = "{mx}:25", spool = "disk/spool" }
metrics        = { listen = "inet:127.0.0.1:10045" }
check.virus    = { type = "clamd", server = "{clamd}" }

[[rule]]
name   = "blocked"
sender = ["file:blocked.txt", "redis:blocked"]
action = "reject"

[[rule]]
name      = "closed"
recipient = [{closed}]
action    = "reject"

[[rule]]
name   = "suspended"
when   = 'lookup("redis:accounts", recipient.local) == "suspended"'
action = "reject"

[[rule]]
name   = "rate"
action = "limit"
limit  = { by = "sender.address", max = 1000000, per = "1h" }

[[rule]]
name   = "virus"
when   = 'check.virus.hit'
action = "reject"

[[destination]]
match = ["strict@example.org", "{strict}"]
rule  = [{ name = "dmarc", when = 'dmarc.disposition == "reject"', action = "reject" }]

[[destination]]
match = ["picky@example.org", "{picky}"]
rule  = [{ name = "invoices", when = 'header("Subject") contains "invoice"', action = "reject" }]
` + lab.BothDoors + relaydSection

// A soakOrigin is a Postfix that sends to the site.
type soakOrigin struct {
	name string
	ip   string
	from string // the client that hands it the mail
}

var (
	soakPartner = soakOrigin{"partner", "127.0.11.1", "127.0.0.1"} // the one host in the senders' SPF records
	soakForger  = soakOrigin{"forger", "127.0.11.2", "127.0.0.1"}
	soakOffice  = soakOrigin{"office", "127.0.10.1", "127.0.0.1"}
	soakBackup  = soakOrigin{"backup", "127.0.11.3", soakForger.ip}

	soakDaemons       = []lab.Program{lab.Policyd, lab.Milterd, lab.Relayd}
	soakSenderDomains = []string{"example.net", "blocked.example", "banned.example", "fickle.example"}
)

// Every Postfix retries by itself, and looks up no client names.
const soakRetries = `
queue_run_delay = 1s
minimal_backoff_time = 1s
maximal_backoff_time = 2s
smtpd_peername_lookup = no
default_destination_concurrency_limit = 8
`

// soakSite is a Postfix with the three daemons, all that they need, and the
// hosts that send to it.
type soakSite struct {
	t       *testing.T
	lab     *lab.Lab
	postern *lab.Postern
	policy  string // with {closed} and {mixed} still to fill in
	mixed   string
	// stricter says which edition of the policy is in force.
	stricter bool
	disk     string
	redis    *redistest.Server
	clamd    *scannertest.Scanner
	mx       *lab.MTA
	origins  map[soakOrigin]*lab.MTA

	inbox    *lab.Sink // of our own users
	world    *lab.Sink // of all other domains, reached by relayd
	returned *lab.Sink // of the bounces that the origins write
}

// startSoakSite gives settings to the site's own Postfix.
func startSoakSite(t *testing.T, settings string) *soakSite {
	l, mxIP := lab.New(t), lab.NewIP()
	s := &soakSite{
		t: t, lab: l, postern: l.Postern(""), redis: redistest.Start(t), clamd: scannertest.Clamd(t),
		inbox: l.Sink(), world: l.Sink(), returned: l.Sink(), mixed: "retry",
	}
	s.startOrigins(mxIP + ":25")
	s.policy = strings.NewReplacer("{backup}", soakBackup.ip, "{dns}", l.DNS.Addr(), "{redis}", s.redis.URL(),
		"{mx}", mxIP, "{clamd}", s.clamd.Addr,
		"{strict}", strings.Join(numberedUsers("strict", soakMostRecipients), `", "`),
		"{picky}", strings.Join(numberedUsers("picky", soakMostRecipients), `", "`)).Replace(soakPolicy)
	s.publish()
	s.mountDisk()
	s.writePolicy(false)
	s.writeList(false)
	s.postern.Start(soakDaemons...)
	s.mx = l.Postfix(lab.PostfixConfig{
		IP: mxIP, Postern: s.postern, Wiring: []string{"policy.cf", "milter.cf", "relayd.cf", "master-relayd.cf"},
		Settings: soakRetries + "local_transport = smtp:[" + s.inbox.IP + "]\n" + strings.ReplaceAll(settings, "{postern}", s.postern.IP),
	})
	return s
}

func (s *soakSite) must(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

func (s *soakSite) startOrigins(mx string) {
	var bounces []string
	for _, domain := range soakSenderDomains {
		bounces = append(bounces, domain+"=smtp:["+s.returned.IP+"]")
	}
	s.origins = map[soakOrigin]*lab.MTA{}
	for _, origin := range []soakOrigin{soakPartner, soakForger, soakOffice, soakBackup} {
		// It listens on an address of its own, so that two sites can run at once.
		s.origins[origin] = s.lab.Postfix(lab.PostfixConfig{
			Hostname: origin.name + ".test", NextHop: mx,
			Settings: fmt.Sprintf("%ssmtp_bind_address = %s\ntransport_maps = inline:{%s}\n", soakRetries, origin.ip, strings.Join(bounces, ",")),
		})
	}
}

// publish fills the DNS and Redis.
func (s *soakSite) publish() {
	s.must(s.lab.DNS.Add("other.example MX 10 world.example", "world.example A "+s.world.IP))
	for _, domain := range soakSenderDomains {
		s.must(s.lab.DNS.Add(domain+" MX 10 world.example", domain+` TXT "v=spf1 ip4:`+soakPartner.ip+` -all"`,
			"_dmarc."+domain+` TXT "v=DMARC1; p=reject"`))
	}
	s.must(s.redis.Client().SAdd(s.t.Context(), "blocked", "banned.example").Err())
	s.must(s.redis.Client().HSet(s.t.Context(), "accounts", "suspended", "suspended").Err())
}

const soakDiskSize = 96 << 20

// mountDisk makes a small file system for the state and the spool.
func (s *soakSite) mountDisk() {
	s.disk = besidePolicy(s.postern, "disk")
	s.must(os.Mkdir(s.disk, 0o755))
	s.must(syscall.Mount("tmpfs", s.disk, "tmpfs", 0, fmt.Sprint("size=", soakDiskSize)))
	s.t.Cleanup(func() { _ = syscall.Unmount(s.disk, syscall.MNT_DETACH) })
}

// writePolicy writes one of two editions. The stricter refuses moody@ too.
func (s *soakSite) writePolicy(stricter bool) {
	closed := `"gone@"`
	if stricter {
		closed += `, "moody@"`
	}
	s.stricter = stricter
	s.postern.WritePolicy(strings.NewReplacer("{closed}", closed, "{mixed}", s.mixed).Replace(s.policy))
}

// setMixed changes message.mixed, with mail still on its way.
func (s *soakSite) setMixed(mixed string) {
	if mixed != s.mixed {
		s.mixed = mixed
		s.writePolicy(s.stricter)
		s.hangUp()
	}
}

// writeList writes one of two editions. The stricter has fickle.example too.
func (s *soakSite) writeList(stricter bool) {
	list := "blocked.example\n"
	if stricter {
		list += "fickle.example\n"
	}
	s.postern.WriteFile("blocked.txt", list)
}

// send hands each message to its origin, and waits for no delivery.
func (s *soakSite) send(batch []soakMessage) []soakMessage {
	clients := map[soakOrigin]*lab.Client{}
	for origin, mta := range s.origins {
		clients[origin] = lab.Dial(s.t, origin.from, mta.Addr)
		defer clients[origin].Close()
	}
	for _, m := range batch {
		clients[m.origin].Send(m.text(), m.sender(), m.recipients...).Expect("250")
	}
	return batch
}

// awaitProbes waits until the probes that end a batch have come through, which
// shows that the site has recovered.
func (s *soakSite) awaitProbes(batch []soakMessage) {
	probes := batch[len(batch)-soakProbes:]
	for i, sink := range []*lab.Sink{s.inbox, s.world} {
		s.waitOnMail("mail from "+probes[i].sender(), func() bool {
			return slices.ContainsFunc(sink.Deliveries(), func(d lab.Delivery) bool { return d.Sender == probes[i].sender() })
		})
	}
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
			for _, mta := range s.origins {
				mta.Flush(s.t)
			}
			s.mx.Flush(s.t)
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
	for _, mta := range s.origins {
		s.retryQueue(mta)
	}
	proctest.WaitFor(s.t, "an empty spool", func() bool {
		waiting, _ := os.ReadDir(filepath.Join(s.disk, "spool/waiting")) // there is none before the first notice
		return len(waiting) == 0
	})
	s.retryQueue(s.mx)
}

func (s *soakSite) retryQueue(mta *lab.MTA) {
	logged := len(mta.Log())
	pending := func() int {
		queue, log := mta.Queue(s.t), mta.Log()[logged:]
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
