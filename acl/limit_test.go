package acl_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/testkit/policytest"
	"github.com/postern/postern/internal/testkit/proctest"
	"github.com/postern/postern/internal/testkit/redistest"
)

func limit(table string) string {
	return `{ name = "rate", action = "limit", limit = { per = "1h", ` + table + ` } }`
}

func TestLimits(t *testing.T) {
	session := &door.Session{}
	for name, c := range map[string]struct {
		rules   string
		stories []story
	}{
		"a message counts once": {limit(`by = "client.ip", max = 2`), []story{
			{mail{to: "a b c a"}, "accept accept accept accept"}, {mail{}, "accept"}, {mail{}, "450!"}, {mail{client: "192.0.2.1"}, "accept"}}},
		"each recipient counts": {limit(`by = "client.ip", max = 3, unit = "recipients"`), []story{
			{mail{to: "a b a"}, "accept accept accept"}, {mail{to: "a b"}, "accept 450!"}}},
		"logins in any case": {limit(`by = "client.login", max = 2`), []story{
			{mail{login: "ann"}, "accept"}, {mail{login: "Ann"}, "accept"}, {mail{login: "ANN"}, "450!"}}},
		"an empty fact": {limit(`by = ["client.ip", "sender.address"], max = 1`), []story{
			{mail{from: "<>"}, "accept"}, {mail{from: "<>"}, "accept"}}},
		"tags": {limit(`by = "recipient.address", max = 2, unit = "recipients"`), []story{
			{mail{to: "a+1 A b"}, "accept accept accept"}, {mail{to: "a+2"}, "450!"}}},
		"a /64 is one client": {limit(`by = "client.ip", max = 1`), []story{
			{mail{client: "2001:db8::1"}, "accept"}, {mail{client: "2001:db8::2"}, "450!"}, {mail{client: "2001:db8:0:1::1"}, "accept"},
			{mail{client: "192.0.2.10"}, "accept"}, {mail{client: "::ffff:192.0.2.10"}, "450!"}}},
		"prefixes": {limit(`by = "client.ip", max = 1, ipv4_prefix = 24, ipv6_prefix = 128`), []story{
			{mail{client: "192.0.2.1"}, "accept"}, {mail{client: "192.0.2.2"}, "450!"},
			{mail{client: "2001:db8::1"}, "accept"}, {mail{client: "2001:db8::2"}, "accept"}}},
		"bytes": {limit(`by = "client.ip", max = 50, unit = "bytes"`), []story{
			{mail{to: "a b"}, "accept accept"}, {mail{door: door.Postfix}, "accept"}, {mail{}, "450"}}},
		"connections": {limit(`by = "client.ip", max = 1, unit = "connections"`), []story{
			{mail{session: session}, "accept"}, {mail{session: session}, "accept"}, {mail{session: &door.Session{}}, "450!"}}},
		"the refused use no quota": {limit(`by = [], max = 2, unit = "recipients"`) +
			`, { recipient = "no@", action = "reject" }, { recipient = "strict@", ` + whenSpam + `, action = "reject" }`, []story{
			{spamTo("no no+1 strict a"), "550! 550! 550 452!"}, {mail{to: "a b c"}, "accept accept 450!"}}},
		"a message stays counted while one recipient has it": {limit(`by = [], max = 1`) + `, { recipient = "no@", action = "reject" }`, []story{
			{mail{to: "no a no"}, "550! accept 550!"}, {mail{}, "450!"}}},
		"it waits for an accept above": {`{ ` + whenSpam + `, action = "accept" }, ` + limit(`by = [], max = 1`), []story{
			{spamTo("a"), "accept"}, {mail{}, "accept"}, {spamTo("a"), "accept"}, {mail{}, "450"}}},
	} {
		t.Run(name, func(t *testing.T) { tell(t, policy(t, "rule = ["+c.rules+"]"), c.stories...) })
	}
}

func TestWaitingLimitTakesNoMoreRecipientsThanCouldEverPass(t *testing.T) {
	rules := junkTo + `message.mixed = "divert"
rule = [{ ` + whenSpam + `, action = "accept" }, ` + limit(`by = [], max = 2, unit = "recipients"`) + "]"
	for _, login := range []string{"", "ann"} {
		tell(t, policy(t, rules), story{mail{login: login, to: "a b c"}, "accept accept 452!"})
	}
}

func TestNothingBelowAnAcceptBySizeHappensAtData(t *testing.T) {
	p := policy(t, `rule = [{ when = "message.size < 100", action = "accept" }, { action = "junk" }, `+limit(`by = [], max = 1`)+"]")
	for i, c := range []struct{ size, code int }{{10, 0}, {10, 0}, {200, 0}, {200, 450}} {
		tx := p.Begin(mail{door: door.Postfix}.envelope())
		tx.Recipient(t.Context(), recipient("bob"))
		equal(t, "headers at DATA", len(tx.Message(t.Context(), door.Content{BeforeData: true}).Add), 0)
		equal(t, fmt.Sprint("message ", i), tx.Message(t.Context(), door.Content{Size: int64(c.size)}).Reply.Code, c.code)
	}
}

func TestAbortGivesBack(t *testing.T) {
	p := policy(t, "rule = ["+limit(`by = [], max = 1`)+"]")
	tx := p.Begin(mail{}.envelope())
	tx.Recipient(t.Context(), recipient("bob"))
	tell(t, p, story{mail{}, "450!"})
	tx.Abort(t.Context())
	tx.Abort(t.Context())
	tell(t, p, story{mail{}, "accept"}, story{mail{}, "450!"})
}

func TestWithBothDoorsOnlyTheMilterCountsAndTheyAgree(t *testing.T) {
	p := policy(t, "rule = ["+limit(`by = [], max = 1`)+`, { recipient = "no@", action = "reject" }]
[milterd]`)
	front := mail{door: door.Postfix, to: "bob no"}
	tell(t, p,
		story{front, "accept 550!"},
		story{front, "accept 550!"},
		story{mail{}, "accept"},
		story{front, "accept accept"}, // the milter's 450 comes first in the list
		story{mail{to: "no"}, "450!"},
		story{mail{door: door.Exim}, "450!"},
	)
}

func TestBrokenStoreDefersOnlyTheRulesThatNeedIt(t *testing.T) {
	s := policytest.LoadWith(t, site+`rule = [
  { recipient = "a@", action = "greylist" },
  { recipient = "b@", action = "greylist", on_error = "ignore" },
]`, map[string]string{"state.db": "this is not a database, and must be left alone"}, setup.Options{})
	tell(t, s.Policy, story{mail{to: "a b c"}, "451! accept accept"})
}

func TestGreylisting(t *testing.T) {
	s := policytest.Load(t, site+`rule = [{ action = "greylist", greylist.delay = "1m" }]`,
		`pool.example TXT "v=spf1 ip4:192.0.2.1 ip4:198.51.100.1 -all"`)
	now := time.Now()
	s.Services.Now = func() time.Time { return now }
	p := s.Policy.With(s.Services)
	pool := func(client string) mail { return mail{client: client, from: "a@pool.example"} }

	tell(t, p, story{mail{}, "450!"}, story{mail{}, "450!"}, story{pool("192.0.2.1"), "450!"}, story{mail{login: "ann"}, "accept"})
	now = now.Add(time.Minute)
	tell(t, p,
		story{mail{client: "203.0.113.77", to: "bob carl"}, "accept 450!"},
		story{mail{client: "203.0.114.5"}, "450!"},
		story{pool("198.51.100.1"), "accept"},
	)
}

func TestOpenConnections(t *testing.T) {
	p := policy(t, `rule = [{ when = "client.connections > 1", action = "defer" }]`)
	peer := door.Peer{IP: ip("203.0.113.5")}
	defer p.Connect(peer)()
	tell(t, p, story{mail{}, "accept"})
	disconnect := p.Connect(peer)
	tell(t, p, story{mail{}, "451!"}, story{mail{client: "192.0.2.1"}, "accept"}, story{mail{door: door.Exim}, "accept"})
	disconnect()
	tell(t, p, story{mail{}, "accept"})
}

func TestSpamTrapFillsARedisList(t *testing.T) {
	redis := redistest.Start(t)
	if err := redis.Client().HSet(t.Context(), "plans", "carl@example.org", "closed").Err(); err != nil {
		t.Fatal(err)
	}
	s := policytest.Load(t, site+`
redis.url = "`+redis.URL()+`"
rule = [
  { client = "redis:trapped", action = "reject" },
  { sender = "slow.example", when = 'spf.result == "pass"', action = "accept" },
  { recipient = "trap@", action = "list_add", list_add = { list = "redis:trapped", value = "client.ip" } },
  { recipient = "trap@", action = "reject" },
  { recipient = "carl@", when = 'lookup("redis:plans", recipient.address) == "closed"', action = "reject" },
]
[milterd]`, "slow.example TIMEOUT")
	tell(t, s.Policy,
		story{mail{client: "192.0.2.1", from: "a@slow.example", to: "trap"}, "451!"}, // and is not listed
		story{mail{door: door.Postfix, to: "trap"}, "accept"},                        // or the milter would never add the client
		story{mail{to: "bob trap carl carl+x"}, "accept 550! 550! accept"},
	)
	proctest.WaitFor(t, "the list to be loaded again", func() bool {
		s.Lists.Refresh(t.Context())
		return mail{}.send(s.Policy).String() == "550!"
	})

	redis.Stop()
	tell(t, s.Policy, story{mail{}, "550!"}, story{mail{client: "192.0.2.1", to: "bob carl"}, "accept 451!"})
}
