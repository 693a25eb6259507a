package mtasts

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/postern/postern/internal/net/resolver"
	"github.com/postern/postern/internal/task"
)

const (
	policySpace  = "mta-sts"
	failureSpace = "mta-sts-failed"

	day         = 24 * time.Hour
	retryAfter  = 5 * time.Minute // between failed fetches of one id (§3.3)
	forgetAfter = 90 * day        // without mail, after which a policy is left to expire
	refreshers  = 4
)

// Store is the part of state.Store that a Cache needs.
type Store interface {
	Get(ctx context.Context, now time.Time, space, key string) ([]byte, bool, error)
	Put(ctx context.Context, now time.Time, space, key string, value []byte, ttl time.Duration) error
	Keys(ctx context.Context, now time.Time, space string) ([]string, error)
}

// Known is a policy as the store keeps it.
type Known struct {
	Policy
	ID      string    `json:"id"`
	Fetched time.Time `json:"fetched"`
	Used    time.Time `json:"used"` // for mail; exact to a day
}

// Expires is when the policy stops holding, unless it is fetched again.
func (k *Known) Expires() time.Time { return k.Fetched.Add(k.MaxAge) }

// Result is what is known of a domain.
type Result struct {
	Known *Known // nil: no policy
	Fault error  // why the domain's current policy could not be had, if so
}

// Cache finds policies and keeps them in a store.
type Cache struct {
	Fetcher
	Store Store
	Log   *slog.Logger

	lookups singleflight.Group
}

// Lookup returns the policy that holds for domain. It fails only when a fault on
// our side hides whether there is one, and mail must then wait. A fault of the
// domain's own leaves it with the cached policy, or with none (§3.3).
func (c *Cache) Lookup(ctx context.Context, now time.Time, domain string) (Result, error) {
	// Askers share one lookup, which must outlive any one of them.
	shared, err, _ := c.lookups.Do(domain, func() (any, error) {
		return c.lookup(context.WithoutCancel(ctx), now, domain)
	})
	return shared.(Result), err
}

// Peek is Lookup, but stores and logs nothing.
func (c *Cache) Peek(ctx context.Context, now time.Time, domain string) (Result, error) {
	quiet := Cache{Fetcher: c.Fetcher, Store: readOnly{c.Store}, Log: slog.New(slog.DiscardHandler)}
	return quiet.lookup(ctx, now, domain)
}

type readOnly struct{ Store }

func (readOnly) Put(context.Context, time.Time, string, string, []byte, time.Duration) error {
	return nil
}

func (c *Cache) lookup(ctx context.Context, now time.Time, domain string) (Result, error) {
	cached, storeErr := c.load(ctx, now, domain)
	id, fault := c.discover(ctx, domain)
	if id != "" && (cached == nil || cached.ID != id) {
		fresh, err := c.renew(ctx, now, domain, id, now)
		if err == nil {
			return Result{Known: fresh}, nil
		}
		fault = err
	}
	switch {
	case storeErr != nil:
		return Result{}, fmt.Errorf("cannot read the MTA-STS cache: %w", storeErr)
	case cached == nil && ourResolverFailed(fault):
		return Result{}, fmt.Errorf("cannot look for an MTA-STS policy: %w", fault)
	case cached != nil && now.Sub(cached.Used) > day:
		cached.Used = now
		c.save(ctx, now, domain, cached)
	}
	if fault != nil {
		c.Log.Warn("MTA-STS: cannot get the current policy", "domain", domain, "cached", cached != nil, "error", fault)
	}
	return Result{Known: cached, Fault: fault}, nil
}

func ourResolverFailed(err error) bool {
	failure, ok := errors.AsType[*resolver.Error](err)
	return ok && failure.Ours
}

func (c *Cache) discover(ctx context.Context, domain string) (id string, err error) {
	records, err := resolver.TXT(ctx, c.Resolver, "_mta-sts."+domain)
	return announcedID(records), err
}

// renew fetches a policy and stores it. A failure is stored too, so that a dead
// policy host does not delay every message.
func (c *Cache) renew(ctx context.Context, now time.Time, domain, id string, used time.Time) (*Known, error) {
	attempt := domain + " " + id
	if cause, failed, err := c.Store.Get(ctx, now, failureSpace, attempt); err == nil && failed {
		return nil, errors.New(string(cause))
	}
	policy, err := c.fetch(ctx, domain)
	if err != nil {
		if !ourResolverFailed(err) {
			_ = c.Store.Put(ctx, now, failureSpace, attempt, []byte(err.Error()), retryAfter) // at worst we ask again sooner
		}
		return nil, err
	}
	known := &Known{Policy: policy, ID: id, Fetched: now, Used: used}
	c.save(ctx, now, domain, known)
	return known, nil
}

func (c *Cache) load(ctx context.Context, now time.Time, domain string) (*Known, error) {
	value, found, err := c.Store.Get(ctx, now, policySpace, domain)
	if err != nil || !found {
		return nil, err
	}
	var known Known
	if err := json.Unmarshal(value, &known); err != nil {
		return nil, err
	}
	if !now.Before(known.Expires()) {
		return nil, nil
	}
	return &known, nil
}

func (c *Cache) save(ctx context.Context, now time.Time, domain string, known *Known) {
	value, err := json.Marshal(known)
	if err == nil {
		// A max_age of 0 must still displace the policy before it.
		err = c.Store.Put(ctx, now, policySpace, domain, value, max(known.Expires().Sub(now), time.Second))
	}
	if err != nil {
		c.Log.Warn("MTA-STS: cannot store a policy", "domain", domain, "error", err)
	}
}

// Refresh fetches again each policy that is a day old or halfway to its end.
func (c *Cache) Refresh(ctx context.Context, now time.Time) {
	domains, err := c.Store.Keys(ctx, now, policySpace)
	if err != nil && ctx.Err() == nil {
		c.Log.Warn("MTA-STS: cannot list the cached policies", "error", err)
	}
	task.Each("refreshing an MTA-STS policy", domains, refreshers, func(_ int, domain string) {
		err := task.Try("refreshing an MTA-STS policy", func() error { return c.refresh(ctx, now, domain) })
		if err != nil && ctx.Err() == nil {
			c.Log.Warn("MTA-STS: cannot refresh a policy", "domain", domain, "error", err)
		}
	})
}

func (c *Cache) refresh(ctx context.Context, now time.Time, domain string) error {
	known, err := c.load(ctx, now, domain)
	if known == nil || now.Sub(known.Fetched) < min(day, known.MaxAge/2) || now.Sub(known.Used) > forgetAfter {
		return err
	}
	// Fetch even without a TXT record: an attacker can hide that (§10.2).
	id, _ := c.discover(ctx, domain)
	if id == "" {
		id = known.ID
	}
	if _, err := c.renew(ctx, now, domain, id, known.Used); err != nil && known.Mode != None {
		return fmt.Errorf("%w; the cached one holds until %s", err, known.Expires().UTC().Format(time.RFC3339))
	}
	return nil
}
