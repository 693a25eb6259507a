package acl_test

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/check"
	"github.com/postern/postern/internal/checks/configured"
	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/net/resolver"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/state"
	"github.com/postern/postern/internal/state/greylist"
	"github.com/postern/postern/internal/state/opener"
	"github.com/postern/postern/internal/state/turns"
	"github.com/postern/postern/internal/testkit/policytest"
)

var faultCases = flag.Int("fault.cases", 2000, "how many messages TestAFaultDefersOrChangesNothing tries")

// outage is what is broken in a world.
type outage string

const (
	nothing     outage = ""
	ourDNS      outage = "our resolver"
	theirDNS    outage = "the sender's DNS"
	storeDown   outage = "the store"
	checksDown  outage = "the checks"
	redisDown   outage = "Redis"
	spoolFull   outage = "the spool"
	listMissing outage = "a list"
	aliasesDown outage = "an alias table"
)

var outages = []outage{ourDNS, theirDNS, storeDown, checksDown, redisDown, spoolFull, listMissing, aliasesDown}

// world stands for all that a random policy reaches outside itself.
type world struct {
	state.Store
	zone   resolver.Resolver
	broken outage
	used   map[state.Counter]int64
	log    []door.Decision
}

func (w *world) errIf(o outage) error {
	if w.broken == o {
		return errors.New(string(o) + " is down")
	}
	return nil
}

func (w *world) Peek(_ context.Context, _ time.Time, c state.Counter, limit state.Limit, amount int64) (state.Usage, error) {
	return state.Usage{Allowed: w.used[c]+amount <= limit.Max, Used: w.used[c]}, w.errIf(storeDown)
}

func (w *world) Take(ctx context.Context, now time.Time, c state.Counter, limit state.Limit, amount int64) (state.Usage, error) {
	usage, err := w.Peek(ctx, now, c, limit, amount)
	if usage.Allowed && err == nil {
		w.used[c] += amount
	}
	return usage, err
}

func (w *world) GiveBack(_ context.Context, _ time.Time, c state.Counter, amount int64, _ time.Time) error {
	w.used[c] -= amount
	return nil
}

func (w *world) Greylist(_ context.Context, _ time.Time, t state.Triplet, _ state.Periods) (state.Standing, error) {
	if strings.HasPrefix(t.Recipient, "b@") {
		return state.Standing{Reason: state.FirstAttempt}, w.errIf(storeDown)
	}
	return state.Standing{Reason: state.KnownTriplet}, w.errIf(storeDown)
}

func (w *world) PeekGreylist(ctx context.Context, now time.Time, t state.Triplet, p state.Periods) (state.Standing, error) {
	return w.Greylist(ctx, now, t, p)
}

type worldDNS struct{ *world }

func (w worldDNS) Lookup(ctx context.Context, name string, qtype uint16) (resolver.Answer, error) {
	if w.broken == ourDNS || w.broken == theirDNS {
		return resolver.Answer{}, &resolver.Error{Name: name, Type: qtype, Cause: "SERVFAIL", Ours: w.broken == ourDNS}
	}
	return w.zone.Lookup(ctx, name, qtype)
}

type worldRedis struct{ *world }

func (w worldRedis) Lookup(_ context.Context, _, field string) (string, error) {
	if err := w.errIf(redisDown); err != nil || field != "a" && field != "s" {
		return "", err
	}
	return "yes", nil
}

func (w worldRedis) Add(context.Context, time.Time, string, string, time.Duration) error {
	return w.errIf(redisDown)
}

type worldCheck struct {
	*world
	needs check.Need
}

func (w worldCheck) Needs() check.Need { return w.needs }

func (w worldCheck) Run(_ context.Context, m *check.Mail) (check.Result, error) {
	return check.Result{Hit: strings.HasPrefix(m.Recipient, "c@") || w.needs == check.Body && m.Size%2 == 0}, w.errIf(checksDown)
}

// randomSite is a random policy, loaded with its list and its aliases, and without each.
type randomSite struct {
	text                      string
	whole, lacking, unaliased *setup.Setup
}

func drawSite(t *testing.T, random *policytest.Random) randomSite {
	t.Helper()
	// No connection is made: the world stands in for Redis.
	text := `redis.url = "redis://127.0.0.1:1"` + "\n" + `check = { scan.type = "scan", each.type = "each" }` + "\n" +
		random.Policy([]string{"split", "retry", "divert", "notify"}[random.IntN(4)])
	if random.IntN(2) == 0 {
		text += "[milterd]\n[submit]\n"
	}
	return loadSite(t, text)
}

func loadSite(t *testing.T, text string) randomSite {
	t.Helper()
	var o setup.Options
	for name, needs := range map[string]check.Need{"scan": check.Body, "each": check.Recipient} {
		o.Plugins = append(o.Plugins, check.Type{Name: name, New: func(func(any) error) (check.Check, error) { return worldCheck{needs: needs}, nil }})
	}
	load := func(text, list string) *setup.Setup {
		files := policytest.RandomFiles()
		files["local.txt"], files["down.cf"] = list, "dbpath = missing.db\nquery = SELECT goto FROM alias WHERE address = '%s'\n"
		return policytest.LoadWith(t, text, files, o, policytest.RandomZone()...)
	}
	s := randomSite{text: text, whole: load(text, "two.example\n"), lacking: load(text, "")}
	s.unaliased = s.whole
	if strings.Contains(text, "file:aliases") {
		s.unaliased = load(strings.Replace(text, "file:aliases", "sqlite:down.cf", 1), "two.example\n")
	}
	return s
}

// enter gives the policy in a new world, in which nothing has been counted.
func (s randomSite) enter(broken outage) (*setup.Setup, door.Services, *world) {
	loaded := s.whole
	switch broken {
	case listMissing:
		loaded = s.lacking
	case aliasesDown:
		loaded = s.unaliased
	}
	services := loaded.Services
	services.Now = policytest.RandomDay
	w := &world{Store: opener.Empty(), zone: services.Resolver, broken: broken, used: map[state.Counter]int64{}}
	services.Lists = worldRedis{w}
	services.Resolver, services.Redis, services.Turns = worldDNS{w}, worldRedis{w}, turns.New(nil)
	services.Counters, services.Greylist = w, greylist.New(w)
	services.Notify = func(context.Context, door.Notice) error { return w.errIf(spoolFull) }
	services.Log = func(d door.Decision) { w.log = append(w.log, d) }
	services.Checks = map[string]*configured.Check{}
	for name, c := range loaded.Services.Checks {
		services.Checks[name] = configured.New(worldCheck{w, c.Needs()}, c.Options)
	}
	return loaded, services, w
}

// end is what became of one recipient's copy.
type end struct {
	door.Verdict
	sender *address.Address
}

func (e end) String() string {
	switch {
	case e.Reply.Temporary() && e.Action != door.Notify:
		return "deferred"
	case e.Reply.Refuses(), e.Action == door.Divert, e.Rule == door.RuleSplitLimit:
		return "refused" // the mode only says how the refusal is carried out
	case e.Action == door.Discard:
		return "discarded"
	}
	return fmt.Sprint(e.Action, e.To, e.sender)
}

// ends sends a message until no recipient is waiting for its turn.
func (s randomSite) ends(broken outage, m mail) (map[string]end, *world) {
	loaded, services, w := s.enter(broken)
	found := map[string]end{}
	waiting := strings.Fields(m.to)
	if m.door == door.Postfix && loaded.Policy.MilterWired() { // whoever policyd lets pass meets the milter
		front := m.send(loaded.Policy.With(services))
		for i, to := range waiting {
			found[to] = end{Verdict: front.atRcpt[i]}
		}
		m.door, waiting = door.Milter, slices.DeleteFunc(waiting, func(to string) bool { return found[to].Reply.Refuses() })
	}
	// Two attempts that settle nobody are a deferral. Were the sender to go on while
	// its own DNS stays broken, the bound on attempts would end in a hold.
	for fruitless := 0; len(waiting) > 0 && fruitless < 2; {
		m.to = strings.Join(waiting, " ")
		r, sent := m.send(loaded.Policy.With(services)), waiting
		turns := slices.ContainsFunc(r.Verdicts, func(v door.Verdict) bool { return v.Rule == door.RuleRetry })
		waiting = nil
		for i, to := range sent {
			found[to] = end{r.final(i), r.Sender}
			if found[to].Action == door.Split || turns && !r.atRcpt[i].Reply.Refuses() {
				waiting = append(waiting, to)
			}
		}
		fruitless++
		if len(waiting) < len(sent) {
			fruitless = 0
		}
	}
	return found, w
}

// forRandomSites tries a property on 20 messages for each of as many policies as it takes.
func forRandomSites(t *testing.T, cases int, property func(*testing.T, randomSite, outage, mail)) {
	for seed := range uint64(policytest.Cases(cases) / 20) {
		passed := t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			random := policytest.NewRandom(seed)
			random.Outside, random.Forwarding = true, seed%2 == 1
			s := drawSite(t, random)
			for range 20 {
				drawn, broken := random.Mail(), outages[random.IntN(len(outages))]
				m := mail{door: everyDoor[random.IntN(len(everyDoor))], client: drawn.Client, login: drawn.Login, from: "<" + drawn.Sender + ">",
					to: "<" + strings.Join(drawn.Recipients, "> <") + ">", header: drawn.Header + "From: " + or(drawn.Sender, "s@bad.example")}
				property(t, s, broken, m)
				if t.Failed() {
					t.Fatalf("with %s down, mail %+v, policy:\n%s", broken, m, s.text)
				}
			}
		})
		if !passed {
			return
		}
	}
}

func TestAFaultDefersOrChangesNothing(t *testing.T) {
	t.Parallel()
	faults := 0
	forRandomSites(t, *faultCases, func(t *testing.T, s randomSite, broken outage, m mail) {
		got, w := s.ends(broken, m)
		if slices.ContainsFunc(w.log, func(d door.Decision) bool { return d.Fault }) {
			faults++
		}
		if strings.Contains(s.text, "on_error") && slices.ContainsFunc(w.log, func(d door.Decision) bool { return strings.Contains(d.Reason, "was passed over") }) {
			return // the policy has said what a fault means
		}
		isCapped := func(e end) bool {
			return m.client == policytest.Backup && broken == theirDNS && strings.Contains(e.Reason, "temporary error")
		}
		// What the cap junks, forwarding.junk may hold, and the MTA holds only whole messages.
		capHolds := slices.ContainsFunc(slices.Collect(maps.Values(got)), func(e end) bool { return isCapped(e) && e.Action == door.Hold })
		for to, e := range got {
			capped := isCapped(e) || capHolds && strings.HasPrefix(e.Reason, door.HeldWithOthers)
			if e.String() != "deferred" && !capped && !s.endsSoWithoutFault(m, to, e) && !s.sharesARefusal(m, to, got) {
				want, _ := s.ends(nothing, m)
				t.Errorf("%s:\n got %s: %+v\nwant %s: %+v", to, e, e.Verdict, want[to], want[to].Verdict)
			}
		}
	})
	if cases := policytest.Cases(*faultCases); faults < cases/20 {
		t.Errorf("only %d of %d cases met their fault", faults, cases)
	}
}

// sharesARefusal reports whether a copy that would be discarded has got the one reply of
// a message that another recipient refuses. A fault may change who shares a transaction.
func (s randomSite) sharesARefusal(m mail, to string, got map[string]end) bool {
	if got[to].String() != "refused" || !s.endsSoWithoutFault(m, to, end{Verdict: door.Verdict{Action: door.Discard}}) {
		return false
	}
	for other, e := range got {
		if other != to && e.Reply == got[to].Reply && s.endsSoWithoutFault(m, other, e) {
			return true
		}
	}
	return false
}

// endsSoWithoutFault tries the message with each choice of the other recipients,
// since a fault may defer some of them, and they share a hold or a limit.
func (s randomSite) endsSoWithoutFault(m mail, to string, got end) bool {
	all := strings.Fields(m.to)
	for choice := 1<<len(all) - 1; choice > 0; choice-- {
		var chosen []string
		for i, other := range all {
			if choice&(1<<i) != 0 {
				chosen = append(chosen, other)
			}
		}
		m.to = strings.Join(chosen, " ")
		if want, _ := s.ends(nothing, m); slices.Contains(chosen, to) && want[to].String() == got.String() {
			return true
		}
	}
	return false
}

func TestAFaultOfOurResolverDoesNotTurnANoticeIntoAHold(t *testing.T) {
	s := policytest.Load(t, `local_domains = ["example.org"]
relay = { enabled = true, networks = ["127.0.0.1"] }
message = { mixed = "retry", split_limit = 0 }
rule = [{ action = "reject", recipient = "b@", when = 'header("Subject") != ""' }]
[submit]`, `good.example TXT "v=spf1 +all"`)
	m := mail{client: policytest.Stranger, from: "<s@good.example>", to: "<a@example.org> <b@example.org>", header: "Subject: x"}
	if got := m.send(s.Policy).final(1); got.Action != door.Notify {
		t.Errorf("without a fault: %+v", got)
	}
	s.Services.Resolver = worldDNS{&world{broken: ourDNS}}
	if got := m.send(s.Policy.With(s.Services)); !got.Reply.Temporary() {
		t.Errorf("with our resolver down: %+v", got.Verdicts)
	}
}
