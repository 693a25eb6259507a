package acl

import (
	"context"
	"slices"
	"time"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/state/locks"
)

// locking is what a policy knows of locks. It is nil in one that has no use for them.
type locking struct {
	rules map[string]*rule // the limits that lock, by name
	// lenient says that mail goes on if the locks cannot be read, because each
	// rule that could have set one is in shadow or ignores errors.
	lenient bool
}

// reviewLocks runs once the limits are compiled.
func reviewLocks(c *compiler) {
	if !c.config.ReadsLocks() {
		return
	}
	c.locking = &locking{rules: map[string]*rule{}, lenient: c.config.Shadow}
	strict := false
	for _, r := range c.all {
		if r.Limit != nil && r.Limit.Lock != 0 {
			c.locking.rules[r.Name] = r
			strict = strict || !r.shadow && r.OnError != config.IgnoreErrors
			c.locking.lenient = !strict
		}
	}
}

// loginLock is the lock on the client's login, read once at each stage, so that
// it stops a message that is under way.
type loginLock struct {
	held []locks.Lock
	err  error
}

// lockRuling stops all mail from a locked login, whatever the rules say.
func (w *walk) lockRuling() ruling {
	if w.policy.locking == nil || w.client.Login == "" {
		return ruling{}
	}
	state := once(&w.loginLock, func() loginLock {
		held, err := w.policy.services.Locks.On(w.ctx, w.now(), address.Fold(w.client.Login))
		return loginLock{slices.DeleteFunc(held, func(l locks.Lock) bool { return !l.Login || w.isOwn(l) }), err}
	})
	if state.err != nil && w.policy.locking.lenient {
		w.notes.add("the locks could not be read: " + state.err.Error())
	} else if state.err != nil {
		return faultRuling(door.RuleLock, ourFault(state.err))
	}
	var held ruling
	for _, lock := range state.held {
		r := w.policy.locking.rules[lock.Rule]
		if r == nil { // it was set by hand, or its rule is gone
			return refusal(door.RuleLock, door.Reply{Code: 450, Status: "4.7.1", Text: "This account is locked"}, describeLock(lock))
		}
		if r.shadow { // it has been put back there, as after a false alarm
			continue
		}
		w.trial.begin(r)
		held = w.rulingOf(r, effect{detail: describeLock(lock)})
		if held.reply.Refuses() {
			break
		}
	}
	return held
}

// isOwn reports whether a recipient of this very message has set the lock. Those
// before it were within the limit, and if they were stopped too, every retry would
// set the lock again and reach no one.
func (f *facts) isOwn(l locks.Lock) bool {
	return f.ownLock != nil && f.ownLock.Rule == l.Rule && f.ownLock.Since.Equal(l.Since)
}

// runUnlessLocked applies a lock that holds after the rules, so that they still refuse and rewrite.
func (w *walk) runUnlessLocked() {
	if w.reply.Refuses() {
		return
	}
	locked := w.lockRuling()
	if !locked.reply.Refuses() {
		w.run()
	}
	if w.getsCopy() {
		w.overrule(locked)
	}
}

func describeLock(lock locks.Lock) string {
	if lock.Until.IsZero() {
		return lock.Value + " is locked until it is unlocked"
	}
	return lock.Value + " is locked until " + lock.Until.Format(time.RFC3339)
}

// lockOn finds this limit's own lock on a value. A login's has been looked for before the walk.
func (l *limit) lockOn(t *trial, value string) (lock locks.Lock, found bool) {
	if l.lock == 0 || l.byLogin || t.rule.shadow {
		return lock, false
	}
	held, err := t.policy.services.Locks.On(t.forStore(), t.now(), value)
	t.failOn(err)
	i := slices.IndexFunc(held, func(lock locks.Lock) bool { return lock.Rule == t.rule.Name })
	if i < 0 {
		return lock, false
	}
	return held[i], true
}

// noteClient keeps the client's address for the alert, once a message.
func (l *limit) noteClient(t *trial, value string) {
	if l.lock != 0 && !t.dry && !t.rule.shadow && t.client.IP.IsValid() && t.tally.noted.add(value) {
		t.warn("a client was not noted for the alert of a lock", t.policy.services.Locks.Saw(t.ctx, t.now(), value, t.client.IP))
	}
}

// lockOut locks a value that is over the limit.
func (l *limit) lockOut(t *trial, value, reason string) {
	switch {
	case l.lock == 0 || t.dry || t.unsure:
		return
	case t.rule.shadow:
		t.note(t.rule.label + " would lock " + value + " for " + l.lock.String())
		return
	}
	lock := locks.New(value, t.now(), time.Duration(l.lock))
	lock.Rule, lock.Login, lock.Reason = t.rule.Name, l.byLogin, reason
	// A client that hangs up at once must not escape it.
	ctx := context.WithoutCancel(t.ctx)
	isNew, err := t.policy.services.Locks.Set(ctx, &lock)
	t.warn("a lock was not set", err) // the mail is over the limit all the same
	if err == nil {
		t.note(describeLock(lock))
	}
	if l.byLogin {
		t.loginLock, t.ownLock = &loginLock{held: []locks.Lock{lock}}, &lock
	}
	if locked := t.policy.services.Locked; isNew && locked != nil {
		locked(ctx, lock)
	}
}
