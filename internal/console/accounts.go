package console

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/state"
	"github.com/postern/postern/internal/state/locks"
)

const (
	locksShown, countersShown = 200, 25
	// A user's own counters are looked for among so many of the site's fullest.
	countersRead = 20000
)

type accountsPage struct {
	Locks      []locks.Lock
	MoreLocks  int64
	Counters   []counter
	ReadsLocks bool
	HasLimits  bool
}

type counter struct {
	state.Count
	Amount  string // as in "12 of 100 recipients in 1h"
	Percent int64
	CanLock bool
}

// ownsAddress is stricter than Owns: a login or a bare name that only reads like a domain is not of that domain.
func (v *visit) ownsAddress(login string) bool {
	return v.user.SeesAll() || strings.Contains(login, "@") && v.user.Owns(login)
}

func (v *visit) ownsLock(lock locks.Lock) bool {
	return v.user.Owns(lock.Value) && (!lock.Login || v.ownsAddress(lock.Value))
}

func (v *visit) accountsPage() error {
	held, err := v.setup.Services.Locks.All(v.ctx, v.now())
	if err != nil {
		return err
	}
	held = slices.DeleteFunc(held, func(lock locks.Lock) bool { return !v.ownsLock(lock) })
	slices.SortStableFunc(held, func(a, b locks.Lock) int { return b.Since.Compare(a.Since) })

	limits := map[string]*config.Limit{}
	for rule := range v.setup.Config.AllRules {
		if rule.Limit != nil {
			limits[rule.Name] = rule.Limit
		}
	}
	counts, err := v.setup.Store.Top(v.ctx, v.now(), "", countersRead)
	if err != nil {
		return err
	}
	page := accountsPage{Locks: held[:min(len(held), locksShown)], ReadsLocks: v.setup.Config.ReadsLocks(), HasLimits: len(limits) > 0}
	page.MoreLocks = int64(len(held) - len(page.Locks))
	for _, count := range counts {
		limit := limits[count.Rule]
		if limit == nil || !v.user.Owns(count.Value) || len(page.Counters) == countersShown {
			continue
		}
		byLogin := slices.Equal(limit.By.Strings(), []string{"client.login"})
		if byLogin && !v.ownsAddress(count.Value) {
			continue
		}
		locked := slices.ContainsFunc(held, func(lock locks.Lock) bool { return lock.Value == count.Value })
		page.Counters = append(page.Counters, counter{
			Count: count, Amount: describeCount(count, limit), Percent: min(100, 100*count.Used/max(1, count.Max)),
			CanLock: byLogin && !locked && page.ReadsLocks,
		})
	}
	return v.render("accounts", "Accounts", page)
}

func describeCount(c state.Count, limit *config.Limit) string {
	amount := number(c.Used) + " of " + number(c.Max) + " "
	switch {
	case limit.Distinct != "":
		amount += "values of " + limit.Distinct
	case limit.Unit == config.Bytes:
		amount = size(c.Used) + " of " + size(c.Max)
	default:
		amount += string(cmp.Or(limit.Unit, config.Messages))
	}
	return amount + " in " + tomlfile.Duration(c.Per).String()
}

func (v *visit) lock() error {
	var lasts config.LockTime
	err := lasts.UnmarshalText([]byte(cmp.Or(v.field("for"), "forever")))
	if err != nil {
		return v.refuse(v.accountsPage, "%v", err)
	}
	lock, err := locks.OnLogin(v.field("login"), v.now(), time.Duration(lasts))
	switch {
	case err != nil:
		return v.refuse(v.accountsPage, "%v", err)
	case !v.ownsLock(lock):
		return errNotYours
	case !v.setup.Config.ReadsLocks():
		return v.refuse(v.accountsPage, "the policy would not look for this lock")
	}
	lock.Reason = "set in the console by " + v.user.Name
	isNew, err := v.setup.Services.Locks.Set(v.ctx, &lock)
	if err != nil {
		return err
	}
	if !isNew {
		return v.refuse(v.accountsPage, "%s is locked by hand already. To change for how long, unlock it first", lock.Value)
	}
	v.record("lock", "value", lock.Value, "for", lasts.String())
	err = v.setup.Alerts.Send(v.ctx, lock)
	if err != nil {
		v.Log.Error("the alert for a lock was not sent", "value", lock.Value, "error", err)
	}
	return v.done("/accounts", "%s is locked.", lock.Value)
}

func (v *visit) unlock() error {
	typed := v.r.Form.Get("value") // as it is stored, spaces and all
	if !v.user.Owns(typed) {
		return errNotYours
	}
	keeper := v.setup.Services.Locks
	held, err := keeper.On(v.ctx, v.now(), typed)
	switch {
	case err != nil:
		return err
	case len(held) == 0:
		return v.refuse(v.accountsPage, "%s is not locked", typed)
	case slices.ContainsFunc(held, func(lock locks.Lock) bool { return !v.ownsLock(lock) }):
		return errNotYours
	}
	err = keeper.Lift(v.ctx, v.now(), typed, held)
	if err != nil {
		return err
	}
	v.record("unlock", "value", typed)
	return v.done("/accounts", "%s is unlocked.", typed)
}
