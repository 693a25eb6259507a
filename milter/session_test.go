package milter

import (
	"context"
	"fmt"
	"io"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	gomilter "github.com/d--j/go-milter"

	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/testkit/miltertest"
	"github.com/postern/postern/internal/testkit/policytest"
)

func TestTheGate(t *testing.T) {
	const (
		denied   = "550 5.7.1 Relay access denied"
		logIn    = "530 5.7.0 Authentication required"
		enabled  = "[relay]\nenabled = true\nnetworks = \"192.0.2.0/24\"\n"
		byDomain = enabled + "require_auth = false\nallowed_sender_domains = \"example.net\"\n"
		withSPF  = byDomain + "require_spf = true\n"
		backupMX = "[[external_relay]]\nname = \"mx2\"\nnetworks = \"198.51.100.20\"\n"
		balancer = "[proxy]\nnetworks = \"192.0.2.1\"\n"
		tolerant = balancer + "on_missing = \"continue\"\n"
		outside  = "b@other.example"
	)
	for name, c := range map[string]struct{ policy, ip, login, from, to, want string }{
		"relay is off":              {"", "192.0.2.9", "ann", sender, outside, denied},
		"an external relay":         {enabled + backupMX, "198.51.100.20", "ann", sender, outside, denied},
		"a login":                   {enabled, "203.0.113.5", "ann", sender, outside, accepted},
		"a network":                 {enabled, "192.0.2.9", "", sender, outside, accepted},
		"a network, IPv4-mapped":    {enabled, "::ffff:192.0.2.9", "", sender, outside, accepted},
		"a proxy in the network":    {enabled + tolerant, "192.0.2.1", "", sender, outside, logIn},
		"a proxy without a header":  {enabled + balancer, "192.0.2.1", "", sender, outside, "451 4.3.5"},
		"a stranger":                {enabled, "2001:db8::5", "", sender, outside, logIn},
		"no address":                {enabled, "", "", sender, outside, logIn},
		"an allowed sender":         {byDomain, "203.0.113.5", "", sender, outside, accepted},
		"the same through a proxy":  {byDomain + tolerant, "192.0.2.1", "", sender, outside, denied},
		"SPF is met":                {withSPF, "203.0.113.5", "", sender, outside, accepted},
		"SPF is not met":            {withSPF, "203.0.113.6", "", sender, outside, denied},
		"another sender":            {byDomain, "203.0.113.5", "", "a@example.com", outside, denied},
		"the null sender":           {byDomain, "203.0.113.5", "", "", outside, denied},
		"a local recipient":         {"", "203.0.113.5", "", sender, "b@Example.ORG.", accepted},
		"postmaster":                {"", "203.0.113.5", "", sender, "postmaster", accepted},
		"a percent sign":            {enabled, "203.0.113.5", "", sender, "b%other.example@example.org", logIn},
		"a bang path":               {enabled, "203.0.113.5", "", sender, "other.example!b@example.org", logIn},
		"a quoted address":          {enabled, "203.0.113.5", "", sender, `"b@other.example"@example.org`, logIn},
		"a route through ourselves": {enabled, "203.0.113.5", "", sender, "@example.org:b@other.example", logIn},
	} {
		t.Run(name, func(t *testing.T) {
			r := serve(t, c.policy, `example.net. TXT "v=spf1 ip4:203.0.113.5 -all"`)
			mta := r.connect(miltertest.Client{IP: c.ip, Helo: "mail.example.net", Login: c.login})
			wantReply(t, try(mta, c.from, c.to), c.want)
		})
	}
}

const strictAndLenient = `
[[destination]]
match = "strict@example.org"
rule = [{ when = 'header("Subject") == "hello"', action = "reject" }]
`

func TestMixedVerdicts(t *testing.T) {
	mta := serve(t, strictAndLenient).connect(stranger)
	result := must(mta.Send(letter, sender, "lenient@example.org", "strict@example.org"))
	wantReply(t, result.RcptReplies[1], "452 4.5.3")
	wantList(t, "recipients", result.Recipients, "lenient@example.org")
	wantReply(t, must(mta.Send(letter, sender, "strict@example.org")).Reply, "550 5.7.1")

	mta = serve(t, `message = { mixed = "divert", junk_to = "junk@{domain}" }`+strictAndLenient).connect(stranger)
	result = must(mta.Send(letter, sender, "strict@example.org", "lenient@example.org"))
	wantList(t, "recipients", result.Recipients, "lenient@example.org", "junk@example.org")
}

// decisions is a server that keeps what its policy logs.
type decisions struct {
	*rig
	mu   sync.Mutex
	list []door.Decision
}

func serveLogged(t *testing.T) *decisions {
	d := &decisions{}
	s := policytest.Load(t, site)
	s.Services.Log = func(decision door.Decision) {
		d.mu.Lock()
		defer d.mu.Unlock()
		d.list = append(d.list, decision)
	}
	d.rig = newRig(t).start(s.Policy.With(s.Services))
	return d
}

func (d *decisions) last() door.Decision {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.list[len(d.list)-1]
}

func TestTheClientsFactsLastAndTheMessagesDoNot(t *testing.T) {
	d := serveLogged(t)
	mta := d.connect(miltertest.Client{IP: "2001:db8::5", Name: "mail.example.net", Helo: "helo.example", TLS: true, Port: 587, Login: "ann"})
	facts := func() string {
		last := d.last()
		return fmt.Sprintf("%v %s %s %v %d login=%s %s>%s %s", last.Client, last.ClientName, last.Helo, last.TLS, last.Port,
			last.Login, last.Sender, last.Recipient, last.QueueID)
	}
	const client = "2001:db8::5 mail.example.net helo.example true 587 login=ann "
	try(mta, "aborted@example.net", "aborted@example.org")
	if err := mta.Abort(); err != nil {
		t.Fatal(err)
	}
	ids := map[string]bool{d.last().ID: true}
	for _, name := range []string{"one", "two"} {
		mta.QueueID = name
		result := must(mta.Send(letter, name+"@example.net", name+"@example.org"))
		wantList(t, "recipients", result.Recipients, name+"@example.org")
		wantList(t, "facts", []string{facts()}, client+name+"@example.net>"+name+"@example.org "+name)
		ids[d.last().ID] = true
	}
	if len(ids) != 3 {
		t.Errorf("three messages have the ids %v", ids)
	}

	must(mta.Connect(stranger)) // XCLIENT
	try(mta, "", "b@other.example")
	wantList(t, "facts", []string{facts()}, "203.0.113.5  mail.example.net false 25 login= >b@other.example ")
}

func TestOnlyAConfirmedNameCounts(t *testing.T) {
	for _, c := range []struct{ host, name, resolve, want string }{
		{"a.example", "", "", "a.example"},
		{"a.example", "a.example", "OK", "a.example"},
		{"unknown", "", "", ""},
		{"[192.0.2.1]", "unknown", "", ""},
		{"[192.0.2.1]", "", "", ""},
		{"a.example", "[192.0.2.1]", "", ""},
		{"a.example", "a.example", "FORGED", ""},
		{"a.example", "", "TEMP", ""},
	} {
		told := macros{string(appendTexts(nil, gomilter.MacroClientName, c.name, macroClientResolve, c.resolve))}
		if got := confirmedName(c.host, &told); got != c.want {
			t.Errorf("%+v: got %q", c, got)
		}
	}
}

func TestAClientCountsUntilItsSessionEnds(t *testing.T) {
	s := policytest.Load(t, site+`rule = [{ when = "client.connections > 2", action = "defer" }]`)
	r := newRig(t).start(s.Policy)
	count := func() int {
		return must(s.Connections.Count(context.Background(), time.Now(), netip.MustParseAddr(stranger.IP)))
	}
	for name, end := range map[string]func(*miltertest.MTA, io.Closer){
		"quit":        func(mta *miltertest.MTA, _ io.Closer) { _ = mta.Close() },
		"lost":        func(_ *miltertest.MTA, conn io.Closer) { _ = conn.Close() },
		"XCLIENT":     func(mta *miltertest.MTA, _ io.Closer) { must(mta.Connect(miltertest.Client{IP: "192.0.2.1"})) },
		"next client": func(mta *miltertest.MTA, _ io.Closer) { mta.Packet(cmdNextClient, ""); _ = mta.Flush() },
		"bad packet":  func(mta *miltertest.MTA, _ io.Closer) { mta.Packet('?', ""); _ = mta.Flush() },
	} {
		conn := r.dial()
		mta := r.connectOver(conn, miltertest.Everything(), stranger)
		if n := count(); n != 1 {
			t.Fatalf("%s: a client that has only connected counts %d times", name, n)
		}
		end(mta, conn)
		eventually(t, name+" frees the count", func() bool { return count() == 0 })
	}
	r.connect(stranger)
	wantReply(t, try(r.connect(stranger), sender, "b@example.org"), accepted)
	wantReply(t, try(r.connect(stranger), sender, "b@example.org"), "451")
}

func TestQuotaComesBackUnlessTheMTATakesTheMessage(t *testing.T) {
	const policy = `rule = [
	{ name = "quota", action = "limit", limit = { by = "client.ip", max = 1, per = "1h" } },
	{ when = 'header("Subject") == "hold"', action = "hold" },
	{ when = 'header("Subject") == "reject"', action = "reject" },
	{ when = 'header("Subject") == "discard"', action = "discard" },
]`
	data := func(text string) func(*miltertest.MTA, io.Closer) {
		return func(mta *miltertest.MTA, _ io.Closer) { must(mta.Data(text)); _ = mta.Abort() }
	}
	for name, c := range map[string]struct {
		end  func(*miltertest.MTA, io.Closer)
		next string
	}{
		"taken":           {data(letter), "450"},
		"discarded":       {data("Subject: discard\n\n"), "450"},
		"refused":         {data("Subject: reject\n\n"), accepted},
		"a failed edit":   {data("Subject: hold\n\n"), accepted},
		"abort":           {func(mta *miltertest.MTA, _ io.Closer) { _ = mta.Abort() }, accepted},
		"a new MAIL":      {func(mta *miltertest.MTA, _ io.Closer) { try(mta, sender, "b@other.example") }, accepted},
		"a new client":    {func(mta *miltertest.MTA, _ io.Closer) { must(mta.Connect(stranger)); _ = mta.Flush() }, accepted},
		"lost connection": {func(_ *miltertest.MTA, conn io.Closer) { _ = conn.Close() }, accepted},
		"a lost answer": {func(mta *miltertest.MTA, conn io.Closer) {
			_ = conn.(interface{ CloseRead() error }).CloseRead()
			mta.Packet(cmdEndOfMessage, "")
			_ = mta.Flush()
		}, accepted},
	} {
		t.Run(name, func(t *testing.T) {
			compiled := policytest.Compile(t, site+policy)
			r := newRig(t).start(compiled)
			offer := miltertest.Everything()
			offer.Actions &^= gomilter.OptQuarantine
			conn := r.dial()
			mta := r.connectOver(conn, offer, stranger)
			wantReply(t, try(mta, sender, "b@example.org"), accepted)
			c.end(mta, conn)
			_ = conn.Close()
			r.finish()

			mta = newRig(t).start(compiled).connect(stranger)
			wantReply(t, try(mta, sender, "b@example.org"), c.next)
		})
	}
}

func TestALimitOnConnectionsCountsEachClientOnce(t *testing.T) {
	mta := serve(t, `rule = [{ name = "quota", action = "limit", limit = { by = "client.ip", max = 1, per = "1h", unit = "connections" } }]`).connect(stranger)
	for range 2 {
		wantReply(t, must(mta.Send(letter, sender, "b@example.org")).Reply, accepted)
	}
	must(mta.Connect(stranger))
	wantReply(t, try(mta, sender, "b@example.org"), "450")
}

const (
	bySize   = `rule = [{ when = "message.size > 100", action = "reject", reply = "550 5.7.1 {message.size} bytes" }]`
	byHeader = `rule = [{ when = 'header("Subject") == "hello"', action = "reject", reply = "550 5.7.1 No greetings" }]`
	byBody   = "[message]\nauthentication_results = true\n"
)

func TestTheBodyIsAskedForOnlyWhenNeeded(t *testing.T) {
	for policy, want := range map[string]bool{"": false, byHeader: false, bySize: true, byBody: true} {
		if got := serve(t, policy).connect(stranger).Terms.Protocol&gomilter.OptNoBody == 0; got != want {
			t.Errorf("under %q, asking for the body is %v", policy, got)
		}
	}
}

func sized(size int) string {
	const head = "Subject: a\r\n b\r\n\r\n"
	return head + strings.Repeat("x", size-len(head)-2) + "\r\n"
}

func TestSizes(t *testing.T) {
	wantReply(t, must(serve(t, bySize).connect(stranger).Send(sized(200_000), sender, "b@example.org")).Reply, "550 5.7.1 200000 bytes")

	mta := serve(t, byBody+"max_size = 2000000").connect(stranger)
	wantReply(t, must(mta.Send(sized(2_000_001), sender, "b@example.org")).Reply, "552 5.3.4")
	wantReply(t, must(mta.Send(sized(2_000_000), sender, "b@example.org")).Reply, accepted)
}

func TestASpoolThatCannotBeWrittenDefers(t *testing.T) {
	r := serve(t, byBody)
	t.Setenv("TMPDIR", filepath.Join(os.DevNull, "spool"))
	mta := r.connect(stranger)
	wantReply(t, must(mta.Send(sized(2<<20), sender, "b@example.org")).Reply, "451 4.3.0")
	wantReply(t, must(mta.Send(letter, sender, "b@example.org")).Reply, accepted)
	r.wantLog("spooling the message")
}

func TestAMessageKeepsItsPolicyAcrossAReload(t *testing.T) {
	r := serve(t, "")
	mta := r.connect(stranger)
	try(mta, sender, "b@example.org")
	r.policy.Store(policytest.Compile(t, site+byHeader))
	wantReply(t, must(mta.Data(letter)).Reply, accepted)
	wantReply(t, must(mta.Send(letter, sender, "b@example.org")).Reply, "550 5.7.1 No greetings")
}

func TestAReloadThatNeedsTheBody(t *testing.T) {
	for name, c := range map[string]struct {
		grace      time.Duration
		rcpt, data string
	}{
		"an open connection finishes under the old policy": {time.Hour, accepted, "550 5.7.1 No greetings"},
		"but cannot stay under it":                         {0, "421 4.3.2", ""},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			r.limits.oldPolicy = c.grace
			mta := r.start(policytest.Compile(t, site+byHeader)).connect(stranger)
			r.policy.Store(policytest.Compile(t, site+bySize))
			result := must(mta.Send(letter, sender, "b@example.org"))
			wantReply(t, result.RcptReplies[0], c.rcpt)
			wantList(t, "reply", []string{result.Reply}, c.data)
			wantReply(t, must(r.connect(stranger).Send(sized(200), sender, "b@example.org")).Reply, "550 5.7.1 200 bytes")
		})
	}
}

func TestARefusedDATADoesNotEndTheMessage(t *testing.T) {
	mta := serve(t, editing).connect(stranger)
	try(mta, sender, "void@example.org")
	mta.Macros(cmdData, "i", "4Q1TEST")
	wantReply(t, must(mta.Rcpt("ann@example.org")), accepted)
	wantList(t, "recipients", must(mta.Data(letter)).Recipients, "ann@example.org")
}

func TestEventsOutOfOrderAreNeverAccepted(t *testing.T) {
	mta := serve(t, "").connect(stranger)
	wantReply(t, must(mta.Rcpt("b@example.org")), "421")
	wantReply(t, must(mta.Data(letter)).Reply, "421")
	wantReply(t, try(mta, sender, "b@other.example"), "550")
	wantReply(t, must(mta.Data(letter)).Reply, "451")
}

func TestLocalMailIsEditedAndNeverRefused(t *testing.T) {
	r := newRig(t)
	r.local = true
	mta := r.start(policytest.Compile(t, site+`rule = [
	{ recipient = "gone@example.org", action = "reject" },
	{ action = "header", header = "X-Mark: yes" },
]`)).connect(miltertest.Client{IP: "127.0.0.1", Name: "localhost"})
	result := must(mta.Send(letter, "root@example.org", "gone@example.org", "b@other.example"))
	wantList(t, "recipients", result.Recipients, "gone@example.org", "b@other.example")
	wantList(t, "edits", result.Edits, "insert X-Mark")
}
