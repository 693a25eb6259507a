package acl_test

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/postern/postern/acl"
	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/state"
	"github.com/postern/postern/internal/state/contacts"
	"github.com/postern/postern/internal/state/locks"
	"github.com/postern/postern/internal/testkit/policytest"
	"github.com/postern/postern/internal/testkit/redistest"
)

func TestOwns(t *testing.T) {
	p := withTable(t, `sales@example.org Ann@example.org,bob@example.org
sales+vip@example.org bob@example.org
ann+shared@example.org bob@example.org
@example.com ann@example.org
boss@example.com bob@example.org
j.smith j.doe
root j.doe`, `accounts.owners = "file:table"
rule = [{ when = '!owns(sender.address)', action = "reject" }]`)
	for login, owned := range map[string]string{
		"ANN@example.org": "ann@example.org Ann+x@Example.org sales@example.org sales+x@example.org any@example.com",
		"bob@example.org": "sales@example.org sales+x@example.org sales+vip@example.org ann+shared@example.org boss@example.com",
		"j.doe":           "j.doe@example.org j.doe+x@mx.example.org root@example.org",
		"":                "",
	} {
		for from := range strings.FieldsSeq(`ann@example.org Ann+x@Example.org ann+shared@example.org sales@example.org sales+x@example.org
			sales+vip@example.org any@example.com any@sub.example.com boss@example.com j.doe@example.org j.doe+x@mx.example.org
			j.doe@example.net example.com@example.org ceo@j.smith root@example.org root@example.net <>`) {
			got := mail{login: login, from: from}.send(p).String() == "accept"
			equal(t, login+" owns "+from, got, slices.Contains(strings.Fields(owned), from))
		}
	}
}

func TestAFromWithoutOneAuthorIsOwnedByNoOne(t *testing.T) {
	p := policy(t, `rule = [{ when = '!owns(header_from.address)', action = "reject" }]`)
	for header, want := range map[string]string{
		"From: Ann <ann@example.org>":                  "accept",
		"From: ann@example.org <bob@example.org>":      "550",
		"Subject: no From":                             "550",
		"From: ann@example.org, bob@example.org":       "550",
		"From: ann@example.org\nFrom: ann@example.org": "550",
	} {
		tell(t, p, story{mail{login: "ann@example.org", header: header}, want})
	}
}

// locksmith is a policy with a clock of its own, which counts the locks that it sets.
type locksmith struct {
	*acl.Policy
	door.Services
	ahead atomic.Int64
	set   atomic.Int32
}

func newLocksmith(t *testing.T, text string, zone ...string) *locksmith {
	t.Helper()
	s := policytest.Load(t, site+text, zone...)
	l := &locksmith{Services: s.Services}
	l.Now = func() time.Time { return time.Now().Add(time.Duration(l.ahead.Load())) }
	l.Locked = func(context.Context, locks.Lock) { l.set.Add(1) }
	l.Policy = s.Policy.With(l.Services)
	return l
}

func (l *locksmith) wait(d time.Duration) { l.ahead.Add(int64(d)) }

func from(login string, network int) mail {
	return mail{login: login, client: fmt.Sprintf("198.18.%d.%d", network, network+1)}
}

func networksRule(more string) string {
	return `[[rule]]
name = "networks"
action = "limit"
limit = { by = "client.login", distinct = "client.ip", ipv4_prefix = 24, max = 2, per = "1h"` + more + " }\n"
}

func TestADistinctLimitLetsKnownValuesPass(t *testing.T) {
	l := newLocksmith(t, networksRule(""))
	tell(t, l.Policy,
		story{from("ann", 1), "accept"}, story{from("ann", 2), "accept"}, story{from("ann", 3), "450!"},
		story{mail{login: "ann", client: "198.18.1.99"}, "accept"}, story{from("bob", 3), "accept"}, story{from("", 3), "accept"})
	l.wait(40 * time.Minute)
	tell(t, l.Policy, story{from("ann", 1), "accept"}, story{from("ann", 3), "450!"})
	l.wait(25 * time.Minute) // only the second network has been silent for an hour
	tell(t, l.Policy, story{from("ann", 3), "accept"}, story{from("ann", 2), "450!"})
	l.wait(-48 * time.Hour) // a clock that is set back locks no one out for longer than per
	tell(t, l.Policy, story{from("ann", 2), "450!"})
	l.wait(62 * time.Minute)
	tell(t, l.Policy, story{from("ann", 2), "accept"})
}

func TestALoginsLockStopsAllItsMail(t *testing.T) {
	for over, want := range map[string]string{"defer": "450!", "reject": "550!", "hold": "hold"} {
		l := newLocksmith(t, "[[rule]]\nrecipient = 'vip@'\naction = 'accept'\n"+networksRule(`, lock = "2d", over = "`+over+`"`))
		underWay := l.Begin(from("Ann", 1).envelope())
		underWay.Recipient(t.Context(), recipient("bob"))
		tell(t, l.Policy, story{from("ann", 2), "accept"}, story{from("ann", 3), want})
		if v := underWay.Message(t.Context(), mail{}.seen()).Verdicts[0]; string(v.Action) != over || v.Rule != "networks" {
			t.Errorf("the message that was under way got %+v", v)
		}
		l.wait(47 * time.Hour)
		tell(t, l.Policy, story{from("ANN", 1), want}, story{mail{login: "ann", to: "vip"}, want}, story{from("bob", 3), "accept"})
		l.wait(2 * time.Hour)
		tell(t, l.Policy, story{from("ann", 3), "accept"})
		equal(t, "locks", l.set.Load(), 1)
	}
}

func TestTheMessageThatSetsALockReachesThoseWithinTheLimit(t *testing.T) {
	l := newLocksmith(t, `rule = [{ name = "l", action = "limit", limit = { by = "client.login", max = 2, per = "1h", unit = "recipients", lock = "1h" } }]`)
	tell(t, l.Policy, story{mail{login: "ann", to: "a b c d"}, "accept accept 450! 450!"}, story{mail{login: "ann", to: "c d"}, "450! 450!"})
	l.wait(2 * time.Hour)
	tell(t, l.Policy, story{mail{login: "ann", to: "c d"}, "accept accept"})
}

func TestAVariableHidesAFactOfItsName(t *testing.T) {
	p := policy(t, `rule = [{ when = 'let contact = sender.address; contact == "ann@example.net"', action = "reject" }]`)
	tell(t, p, story{mail{}, "550!"})
}

func TestAnotherLockAppliesOnlyWhereItsRuleDoes(t *testing.T) {
	l := newLocksmith(t, `rule = [{ name = "l", recipient = "bob@", action = "limit", limit = { by = "sender.address", max = 1, per = "1h", lock = "forever" } }]`)
	tell(t, l.Policy, story{mail{}, "accept"}, story{mail{}, "450!"})
	l.wait(1000 * time.Hour)
	tell(t, l.Policy, story{mail{}, "450!"}, story{mail{to: "eve", login: "ann@example.net"}, "accept"})
}

func TestShadowLocksNothing(t *testing.T) {
	l := newLocksmith(t, "shadow = true\n"+networksRule(`, lock = "1d"`))
	tell(t, l.Policy, story{from("ann", 1), "accept"}, story{from("ann", 2), "accept"})
	equal(t, "the reason", from("ann", 3).send(l.Policy).atRcpt[0].Reason, "networks would lock ann for 1d")
	all, err := l.Locks.All(t.Context(), l.Now())
	if len(all) > 0 || err != nil || l.set.Load() > 0 {
		t.Errorf("the locks are %v, %v", all, err)
	}
}

func TestALockRestsWhileItsRuleIsInShadow(t *testing.T) {
	store := fmt.Sprintf("state.url = 'sqlite:%s/state.db'\n", t.TempDir())
	live := newLocksmith(t, store+networksRule(`, lock = "1d"`))
	tell(t, live.Policy, story{from("ann", 1), "accept"}, story{from("ann", 2), "accept"}, story{from("ann", 3), "450!"})
	tell(t, newLocksmith(t, "shadow = true\n"+store+networksRule(`, lock = "1d"`)).Policy, story{from("ann", 1), "accept"})
	tell(t, live.Policy, story{from("ann", 1), "450!"})
}

func TestDistinctAndLocksAreExactAcrossDaemons(t *testing.T) {
	for _, url := range []string{"sqlite:" + t.TempDir() + "/state.db", redistest.Start(t).URL()} {
		text := fmt.Sprintf("state.url = %q\n", url) + strings.Replace(networksRule(`, lock = "1d"`), "max = 2", "max = 7", 1)
		daemons := []*locksmith{newLocksmith(t, text), newLocksmith(t, text)}
		tell(t, daemons[0].Policy, story{from("bob", 1), "accept"}) // which makes the store
		var passed atomic.Int32
		var wg sync.WaitGroup
		for n := range 30 {
			wg.Go(func() {
				if v := daemons[n%2].Begin(from("ann", n).envelope()).Recipient(t.Context(), recipient("bob")); !v.Reply.Refuses() {
					passed.Add(1)
				}
			})
		}
		wg.Wait()
		equal(t, "networks that passed", passed.Load(), 7)
		equal(t, "new locks", daemons[0].set.Load()+daemons[1].set.Load(), 1)

		keeper, now := daemons[1].Locks, time.Now()
		held, err := keeper.On(t.Context(), now, "ann")
		if err != nil || len(held) != 1 || len(held[0].Clients) == 0 || keeper.Lift(t.Context(), now, "ann", held) != nil {
			t.Fatalf("the locks are %+v, %v", held, err)
		}
		tell(t, daemons[0].Policy, story{from("ann", 99), "accept"})
	}
}

func TestAccountRulesWhileTheStoreIsDown(t *testing.T) {
	down := fmt.Sprintf("state.url = 'sqlite:%s/missing/state.db'\n", t.TempDir())
	for text, want := range map[string]string{
		"[accounts]":                  "451!",
		networksRule(`, lock = "1d"`): "451!",
		networksRule(`, lock = "1d"`) + "on_error = 'ignore'":            "accept",
		"[accounts]\n" + networksRule(`, lock = "1d"`) + "shadow = true": "accept",
		`rule = [{ when = 'contact == "blocked"', action = "reject" }]`:  "451!",
		`contacts.learn = "1d"`: "accept",
	} {
		s := policytest.LoadWith(t, site+down+text, nil, setup.Options{})
		services := s.Services
		services.Locks.Store, services.Contacts.Values = unreadable{s.Store}, unreadable{s.Store}
		tell(t, s.Policy.With(services), story{from("ann", 1), want})
	}
}

// unreadable fails to read too, where a store that was never made reads as empty.
type unreadable struct{ state.Store }

func (unreadable) Get(context.Context, time.Time, string, string) ([]byte, bool, error) {
	return nil, false, context.DeadlineExceeded
}

func TestOnlyALimitThatHoldsCountsLocalMail(t *testing.T) {
	p := policy(t, `rule = [
  { name = "a", action = "limit", limit = { by = [], max = 1, per = "1h" } },
  { name = "b", action = "limit", limit = { by = [], max = 2, per = "1h", over = "hold" } }]`)
	local := mail{door: door.LocalMilter}
	tell(t, p, story{local, "accept"}, story{local, "accept"}, story{local, "hold"})
}

const showContact = `relay.enabled = true
contacts.learn = "30d"
message.mixed = "retry"
rule = [
  { when = 'client.login == "" && contact == "blocked"', action = "reject" },
  { when = 'client.login == "" && contact == "known"', action = "discard" },
  { when = 'client.login == "" && contact == "allowed"', action = "hold" },
]
`

const annSPF = `example.net TXT "v=spf1 ip4:203.0.113.5 -all"`

func (l *locksmith) give(t *testing.T, lines string) {
	t.Helper()
	entries, err := l.Contacts.Read("lines", []byte(lines))
	if err != nil || l.Contacts.SetAll(t.Context(), l.Now(), entries) != nil {
		t.Fatal("cannot import", err)
	}
}

func TestTheMostSpecificProvenContactWins(t *testing.T) {
	l := newLocksmith(t, showContact, annSPF, "slow.example TIMEOUT")
	l.give(t, `a@example.org ann@example.net block
b@example.org example.net block
b@example.org ann@example.net allow
c@example.org example.net allow
example.org ann@example.net block
d@example.org boss@other.example block
d@example.org ann@example.net allow
e@example.org boss@other.example allow
e@example.org slow.example allow`)
	const forger, byAnn, byBoss = "203.0.113.66", "From: Ann <ann@example.net>", "From: boss@other.example"
	tell(t, l.Policy,
		story{mail{to: "A+tag"}, "550!"},
		story{mail{to: "a", from: "list@example.com", header: byAnn}, "550"},
		story{mail{to: "b", from: "Ann+x@example.net"}, "hold"},
		story{mail{to: "b", from: "bounces@example.net", header: byAnn}, "hold"},
		story{mail{to: "b", client: forger, header: byAnn}, "550"},
		story{mail{to: "b", from: "joe@example.net"}, "550"},
		story{mail{to: "b", from: "joe@example.net", door: door.Postfix}, "550!"},
		story{mail{to: "a", from: "list@example.com", header: byAnn + "\n" + byAnn}, "550"},
		story{mail{to: "a", from: "list@example.com", header: "From: joe@example.net, ann@example.net"}, "550"},
		story{mail{to: "b", from: "bounces@example.net", header: "From: ann@example.net, joe@example.net"}, "550"},
		story{mail{to: "c"}, "hold"},
		story{mail{to: "anyone"}, "550"},
		story{mail{to: "d", header: byBoss}, "550"},
		story{mail{to: "e", from: "joe@example.net", header: byBoss}, "accept"}, // SPF passes, but is not aligned
		story{mail{to: "e", from: "joe@slow.example"}, "451"},
		story{mail{to: "f", from: "joe@slow.example"}, "accept"},
	)
}

func TestContactsAreLearnedFromAcceptedPersonalMail(t *testing.T) {
	const bob = "bob@example.org"
	for name, c := range map[string]struct {
		sent  mail
		known string
	}{
		"a letter":       {mail{login: bob, from: bob}, "bob"},
		"a bare login":   {mail{login: "bob", from: bob, header: "Auto-Submitted: no"}, "bob"},
		"an owned alias": {mail{login: bob, from: "sales@example.org"}, "bob sales"},
		"a forged one":   {mail{login: bob, from: "eve@example.org"}, "bob"},
		"a bounce":       {mail{login: bob, from: "<>"}, ""},
		"on holiday":     {mail{login: bob, from: bob, header: "Auto-Submitted: auto-replied"}, ""},
		"refused":        {mail{login: bob, from: bob, header: spam}, ""},
		"no login":       {mail{client: "192.0.2.1", from: bob}, ""},
	} {
		s := policytest.LoadWith(t, site+"accounts.owners = 'file:owners'\nrelay.networks = '192.0.2.1'\n"+showContact+
			"[[destination]]\nmatch = '*'\nrule = { action = 'reject', "+whenSpam+" }", map[string]string{"owners": "sales@example.org " + bob}, setup.Options{}, annSPF)
		c.sent.to = "Ann+x@example.net"
		c.sent.send(s.Policy)
		known := slices.DeleteFunc([]string{"bob", "eve", "sales"}, func(to string) bool { return mail{to: to}.send(s.Policy).String() != "discard" })
		equal(t, name, strings.Join(known, " "), c.known)
		tell(t, s.Policy, story{mail{client: "203.0.113.66"}, "accept"})
	}
}

func TestNewRecipientsADay(t *testing.T) {
	l := newLocksmith(t, `contacts.learn = "3d"
rule = [{ name = "new", when = 'contact == ""', action = "limit", limit = { by = "client.login", distinct = "recipient.address", max = 2, per = "1d" } }]`)
	tell(t, l.Policy, story{mail{login: "ann", to: "a b c"}, "accept accept 450!"})
	l.wait(25 * time.Hour)
	tell(t, l.Policy, story{mail{login: "ann", to: "a b c d e"}, "accept accept accept accept 450!"})
	l.wait(75 * time.Hour)
	tell(t, l.Policy, story{mail{login: "ann", to: "a b c"}, "accept accept 450!"})
}

func TestLearnedContactsAreBounded(t *testing.T) {
	l := newLocksmith(t, `contacts.learn = "30d"`)
	for batch := range 8 {
		var names []string
		for n := range 1000 {
			names = append(names, fmt.Sprintf("r%d.%d", batch, n))
		}
		mail{login: "ann", to: strings.Join(names, " ")}.send(l.Policy)
	}
	entries, err := l.Contacts.Of(t.Context(), l.Now(), "ann@example.org")
	latest := slices.DeleteFunc(slices.Clone(entries), func(e contacts.Entry) bool { return !strings.HasPrefix(e.Sender, "r7.") })
	if err != nil || len(entries) != 5120 || len(latest) != 1000 {
		t.Errorf("%d are kept, and %d of the latest: %v", len(entries), len(latest), err)
	}
}
