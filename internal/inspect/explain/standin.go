package explain

import (
	"context"
	"maps"
	"net/netip"
	"time"

	"github.com/postern/postern/check"
	"github.com/postern/postern/internal/checks"
	"github.com/postern/postern/internal/checks/configured"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/net/resolver"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/state"
	"github.com/postern/postern/internal/state/connections"
	"github.com/postern/postern/internal/state/greylist"
	"github.com/postern/postern/internal/state/locks"
)

func (w World) orReal(s *setup.Setup) World {
	if w.Now == nil {
		w.Now = s.Services.Now
	}
	if w.Resolver == nil {
		w.Resolver = s.Services.Resolver
	}
	if w.Store == nil {
		w.Store = s.Store
	}
	if w.Geo == nil {
		w.Geo = s.Services.Geo
	}
	if w.Redis == nil {
		w.Redis = s.Services.Redis
	}
	return w
}

// services change nothing, even where the Setup's own store could be written to.
func (p *Player) services() door.Services {
	store := peekingStore{p.world.Store, p}
	book := p.setup.Services.Contacts
	book.Values = store
	return door.Services{
		Locks:       locks.Keeper{Store: store},
		Contacts:    book,
		Now:         p.world.Now,
		Resolver:    recordedDNS{p},
		Counters:    store,
		Greylist:    greylist.New(store),
		Submits:     p.setup.Services.Submits,
		Connections: oneMoreConnection{connections.New(store)},
		Redis:       p.world.Redis,
		Geo:         p.world.Geo,
		Lists:       unchangedLists{},
		Keys:        p.setup.Services.Keys,
		Checks:      p.checks(),
		Notify:      func(context.Context, door.Notice) error { return nil },
		Settings:    p.world.Settings,
		Assume:      p.world.Assume,
		Trace:       func(step door.Step) { p.current.Load().trace(step) },
		Log: func(d door.Decision) {
			current := p.current.Load()
			current.logged = append(current.logged, d)
		},
	}
}

func (p *Player) checks() map[string]*configured.Check {
	all := maps.Clone(p.setup.Services.Checks)
	lists := map[string]tomlfile.Table{}
	for name, c := range all {
		if result, given := p.world.Checks[name]; given || keepsState(c) {
			all[name] = configured.New(answered{c.Needs(), result}, c.Options)
		} else if c.Role == configured.DNSList {
			lists[name] = p.setup.Config.Checks[name]
		}
	}
	// A DNS list keeps the resolver that it was built with. Its section has loaded before.
	deps := checks.Deps{Resolver: recordedDNS{p}, Now: p.world.Now}
	maps.Copy(all, checks.Build(lists, deps, nil, new(tomlfile.Problems)))
	return all
}

// keepsState reports whether asking c could change what real mail is told.
func keepsState(c *configured.Check) bool { return c.Type == "policy" }

// answered is a check whose result is known beforehand.
type answered struct {
	needs  check.Need
	result check.Result
}

func (a answered) Needs() check.Need { return a.needs }

func (a answered) Run(context.Context, *check.Mail) (check.Result, error) { return a.result, nil }

type recordedDNS struct{ *Player }

func (r recordedDNS) Lookup(ctx context.Context, name string, qtype uint16) (resolver.Answer, error) {
	return r.current.Load().dns.Lookup(ctx, name, qtype)
}

// peekingStore keeps what a case counts in memory, on top of the real counts.
type peekingStore struct {
	state.Store
	player *Player
}

func (s peekingStore) Peek(ctx context.Context, now time.Time, c state.Counter, limit state.Limit, amount int64) (state.Usage, error) {
	own := s.player.current.Load().taken[c]
	usage, err := s.Store.Peek(ctx, now, c, limit, own+amount)
	if !usage.Allowed {
		usage.Used += own
	}
	return usage, err
}

func (s peekingStore) Take(ctx context.Context, now time.Time, c state.Counter, limit state.Limit, amount int64) (state.Usage, error) {
	usage, err := s.Peek(ctx, now, c, limit, amount)
	if usage.Allowed {
		s.player.current.Load().taken[c] += amount
	}
	return usage, err
}

func (s peekingStore) GiveBack(_ context.Context, _ time.Time, c state.Counter, amount int64, _ time.Time) error {
	s.player.current.Load().taken[c] -= amount
	return nil
}

// TakeDistinct lets the case's own new members take room from the limit.
func (s peekingStore) TakeDistinct(ctx context.Context, now time.Time, c state.Counter, limit state.Limit, member string) (state.Usage, error) {
	taken := s.player.current.Load().taken
	seen := state.Counter{Rule: c.Rule, Value: c.Value + "\x00" + member}
	usage, err := s.PeekDistinct(ctx, now, c, limit, member)
	usage.Used += taken[c] - taken[seen]
	switch {
	case usage.Known || taken[seen] > 0 || !usage.Allowed:
	case usage.Used > limit.Max:
		usage.Allowed, usage.Used = false, limit.Max
	default:
		taken[c]++
		taken[seen] = 1
	}
	return usage, err
}

func (s peekingStore) Update(context.Context, time.Time, string, string, state.Change) error {
	return nil
}

func (s peekingStore) Greylist(ctx context.Context, now time.Time, t state.Triplet, periods state.Periods) (state.Standing, error) {
	return s.PeekGreylist(ctx, now, t, periods)
}

// oneMoreConnection counts the case's own connection beside those that are open.
type oneMoreConnection struct{ door.Connections }

func (c oneMoreConnection) Count(ctx context.Context, now time.Time, client netip.Addr) (int, error) {
	open, err := c.Connections.Count(ctx, now, client)
	return open + 1, err
}

type unchangedLists struct{}

func (unchangedLists) Add(context.Context, time.Time, string, string, time.Duration) error {
	return nil
}
