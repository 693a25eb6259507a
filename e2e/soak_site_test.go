package e2e_test

import (
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/postern/postern/e2e/lab"
	"github.com/postern/postern/internal/testkit/dbtest"
	"github.com/postern/postern/internal/testkit/redistest"
	"github.com/postern/postern/internal/testkit/scannertest"
)

// soakPolicy needs everything that the schedule breaks.
const soakPolicy = `
hostname       = "mx.example.org"
local_domains  = "{domains}"
relay          = { enabled = true, networks = ["127.0.0.1", "127.0.10.0/24"] }
external_relay = [{ name = "mx2", networks = "{backup}" }]
message        = { mixed = "{mixed}", junk_to = "{local}+Junk@{domain}" }
dns            = { servers = "{dns}", timeout = "1s" }
redis          = { url = "{redis}" }
state          = { url = "sqlite:disk/state.db" }
submit         = { server = "{mx}:25", spool = "disk/spool" }
history        = { url = "sqlite:history.db", mta_log = "{log}", subjects = true }
forwarding     = { aliases = "{aliases}" }
srs            = { domain = "srs.example.org", secrets = "srs.secret" }
metrics        = { listen = "inet:127.0.0.1:10045" }
check.virus    = { type = "clamd", server = "{clamd}" }

[[rule]]
name      = "stolen"
recipient = ["bait1@other.example", "bait2@other.example"]
action    = "limit"
limit     = { by = "client.login", distinct = "recipient.address", max = 1, per = "1h", lock = "24h" }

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
when   = 'header("Subject") != "news" && check.virus.hit'
action = "reject"

[[destination]]
match = ["strict@example.org", "{strict}"]
rule  = [{ name = "dmarc", when = 'dmarc.disposition == "reject"', action = "reject" }]

[[destination]]
match = ["picky@example.org", "{picky}"]
rule  = [{ name = "invoices", when = 'header("Subject") contains "invoice"', action = "reject" }]

[[destination]]
match = "wary@example.org"
rule  = [{ name = "barred", sender = "{barred}", action = "reject" }]
` + mapSection + lab.MilterdAlone + relaydSection + `permanent = "bounce"`

const soakUnknownUser = "nobody here by that name"

var soakDaemons = []lab.Program{lab.Policyd, lab.Milterd, lab.Relayd}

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
	db       *dbtest.SQL
	clamd    *scannertest.Scanner
	mx       *lab.MTA
	origins  map[*soakOrigin]*lab.MTA
	sender   *soakSender
	sinks    map[soakPlace]*lab.Sink

	ledger   *soakLedger
	batches  [][]soakMessage // those still to be sent
	troubles int             // those endured
}

func newSoakSite(t *testing.T) *soakSite {
	l := lab.New(t)
	postern := l.Postern("")
	return &soakSite{
		t: t, lab: l, postern: postern, disk: besidePolicy(postern, "disk"), mixed: "retry",
		redis: redistest.Start(t), db: dbtest.Postgres(t), clamd: scannertest.Clamd(t),
		sinks: map[soakPlace]*lab.Sink{inOurMailboxes: l.Sink(), inTheWorld: l.Sink(), atItsOrigin: l.Sink()},
	}
}

// start draws the mail, and starts what is to carry it. The settings are for the site's own Postfix.
func (s *soakSite) start(random *rand.Rand, messages, batches int, settings string) {
	s.mx = s.lab.Postfix(lab.PostfixConfig{
		Postern: s.postern, Wiring: []string{"policy.cf", "milter.cf", "srs.cf", "relayd.cf", "master-relayd.cf"},
		Settings: fmt.Sprintf("%slocal_transport = smtp:[%s]\nvirtual_alias_maps = inline:{%s=%s, %s=%s}\n%s", soakRetries, s.sinks[inOurMailboxes].IP,
			soakAway, soakForwarded(soakAway), soakLost, soakForwarded(soakLost), strings.ReplaceAll(settings, "{postern}", s.postern.IP)),
	})
	s.startOrigins()
	table := func(query string) string { return s.db.Table("query = " + query) }
	s.policy = strings.NewReplacer("{backup}", soakBackup.ip, "{dns}", s.lab.DNS.Addr(), "{redis}", s.redis.URL(),
		"{mx}", s.mx.IP, "{log}", s.mx.LogFile(), "{clamd}", s.clamd.Addr,
		"{domains}", table("SELECT name FROM domain WHERE name = '%s'"),
		"{aliases}", table("SELECT goto FROM alias WHERE address = '%s'"),
		"{barred}", table("SELECT name FROM barred WHERE name = '%s'"),
		"{strict}", strings.Join(numberedUsers("strict", soakMostRecipients), `", "`),
		"{picky}", strings.Join(numberedUsers("picky", soakMostRecipients), `", "`)).Replace(soakPolicy)
	s.publish()
	s.mountDisk(messages)
	s.postern.WriteFile("srs.secret", "the soak's own secret, for SRS\n")

	var mail []soakMessage
	mail, s.batches = drawSoakMail(random, messages, batches)
	s.ledger = newSoakLedger(mail, s.consultPolicy(mail))
	for place, sink := range s.sinks {
		sink.HandTo(func(d lab.Delivery) { s.ledger.enterDelivery(d, place) })
	}
	s.startSender()
	s.startDaemons(soakDaemons...)
}

// startDaemons keeps the lines about single messages out of the test's memory.
func (s *soakSite) startDaemons(programs ...lab.Program) {
	s.postern.Start(programs...)
	for _, program := range programs {
		s.postern.Daemon(program).Omit(`"msg":"decision"`, `"msg":"delivery"`)
	}
}

func (s *soakSite) must(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

func (s *soakSite) startOrigins() {
	var bounces []string
	for _, domain := range soakSenderDomains {
		bounces = append(bounces, domain+"=smtp:["+s.sinks[atItsOrigin].IP+"]")
	}
	s.origins = map[*soakOrigin]*lab.MTA{}
	for _, origin := range []*soakOrigin{soakPartner, soakForger, soakOffice, soakBackup} {
		// It listens on an address of its own, so that two sites can run at once.
		s.origins[origin] = s.lab.Postfix(lab.PostfixConfig{
			Hostname: origin.name + ".test", NextHop: s.mx.Addr,
			Settings: fmt.Sprintf("%ssmtp_bind_address = %s\ntransport_maps = inline:{%s}\n", soakRetries, origin.ip, strings.Join(bounces, ",")),
		})
	}
}

// publish fills the DNS, Redis and PostgreSQL.
func (s *soakSite) publish() {
	s.must(s.lab.DNS.Add("other.example MX 10 world.example", "world.example A "+s.sinks[inTheWorld].IP))
	for _, domain := range soakSenderDomains {
		s.must(s.lab.DNS.Add(domain+" MX 10 world.example", domain+` TXT "v=spf1 ip4:`+soakPartner.ip+` -all"`,
			"_dmarc."+domain+` TXT "v=DMARC1; p=reject"`))
	}
	s.must(s.redis.Client().SAdd(s.t.Context(), "blocked", "banned.example").Err())
	s.must(s.redis.Client().HSet(s.t.Context(), "accounts", "suspended", "suspended").Err())
	s.db.Exec("CREATE TABLE domain AS SELECT 'example.org' AS name", "CREATE TABLE barred AS SELECT 'barred.example' AS name",
		"CREATE TABLE alias (address text, goto text)")
	for _, user := range []string{soakAway, soakLost} {
		s.db.Exec(fmt.Sprintf("INSERT INTO alias VALUES ('%s', '%s')", user, soakForwarded(user)))
	}
	s.sinks[inTheWorld].Refuse(soakForwarded(soakLost), 550, soakUnknownUser)
}

// mountDisk makes a small file system for the spool and the state, which has a counter for each sender.
func (s *soakSite) mountDisk(senders int) {
	s.must(os.Mkdir(s.disk, 0o755))
	s.must(syscall.Mount("tmpfs", s.disk, "tmpfs", 0, fmt.Sprint("size=", 96<<20+senders*400)))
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
