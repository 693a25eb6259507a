// Package greylist delays mail from strangers (RFC 6647). The first attempt
// with a new triplet of client, sender and recipient is deferred; a real MTA
// comes back, and much spam does not. The art is to know the retry again, since
// large senders retry from another address, and some with another sender. So
// the client is its SPF-verified domain or else its network, and the sender
// loses the tags that change from one attempt to the next.
package greylist

import (
	"context"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/state"
)

// Compile fills in the defaults, and reports periods that no mail could pass.
// c is nil for a rule without a greylist table.
func Compile(c *config.GreylistTimes, p *tomlfile.Problems) state.Periods {
	if c == nil {
		c = new(config.GreylistTimes)
	}
	const day = 24 * time.Hour
	period := func(key string, given *tomlfile.Duration, otherwise time.Duration) time.Duration {
		if given == nil {
			return otherwise
		}
		if *given <= 0 {
			p.Addf(c.At(key), "greylist.%s must be more than zero", key)
			return otherwise
		}
		return time.Duration(*given)
	}
	periods := state.Periods{
		Delay:       period("delay", c.Delay, 5*time.Minute),
		RetryWindow: period("retry_window", c.RetryWindow, 2*day),
		Remember:    period("remember", c.Remember, 35*day),
	}
	if periods.RetryWindow <= periods.Delay {
		p.Addf(c.At("retry_window"), "greylist.retry_window (%v) must be longer than delay (%v), or no retry could pass",
			tomlfile.Duration(periods.RetryWindow), tomlfile.Duration(periods.Delay))
	}
	return periods
}

// Attempt is one recipient of one transaction.
type Attempt struct {
	Client netip.Addr
	// ClientName is the forward-confirmed name, or "".
	ClientName        string
	Sender, Recipient address.Address
	// SPFDomain is the domain for which SPF passed (the HELO's, for the null
	// sender), or "".
	SPFDomain string
}

// Greylist judges attempts. One serves all the rules of a daemon, and is safe
// for concurrent use.
type Greylist struct {
	store   state.Store
	allowed atomic.Pointer[cachedList]
}

// New does not touch the store.
func New(store state.Store) *Greylist { return &Greylist{store: store} }

// Check judges an attempt and records it.
func (g *Greylist) Check(ctx context.Context, now time.Time, a Attempt, periods state.Periods) (state.Standing, error) {
	return g.judge(ctx, now, a, periods, g.store.Greylist)
}

// Peek returns what Check would, and records nothing.
func (g *Greylist) Peek(ctx context.Context, now time.Time, a Attempt, periods state.Periods) (state.Standing, error) {
	return g.judge(ctx, now, a, periods, g.store.PeekGreylist)
}

type step func(context.Context, time.Time, state.Triplet, state.Periods) (state.Standing, error)

func (g *Greylist) judge(ctx context.Context, now time.Time, a Attempt, periods state.Periods, ask step) (state.Standing, error) {
	if !a.Client.IsValid() {
		return state.Standing{Reason: state.NoClient}, nil // all such clients would share one record
	}
	cached := g.allowed.Load()
	if !cached.fresh(now) {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, state.Timeout) // one deadline for both calls
		defer cancel()
		var err error
		cached, err = cached.refresh(ctx, now, g.store)
		if err != nil {
			return state.Standing{}, err
		}
		g.allowed.Store(cached)
	}
	if cached.list.allows(a) {
		return state.Standing{Reason: state.AllowListed}, nil
	}
	return ask(ctx, now, a.Triplet(), periods)
}
