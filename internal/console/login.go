package console

import (
	"net/http"
	"strconv"
	"time"

	"github.com/postern/postern/internal/console/users"
	"github.com/postern/postern/internal/state"
	"github.com/postern/postern/internal/task"
)

const (
	attemptsRule   = "console.login"
	attemptsPeriod = 5 * time.Minute
)

func (v *visit) loginPage() error {
	if v.token == "" {
		v.newToken()
	}
	return v.render("login", "Log in", nil)
}

func (v *visit) logIn() error {
	name, now := users.Spell(v.field("name")), v.now()
	counted, allowed, err := v.countAttempt(name, now)
	if err != nil {
		return storeDown(err)
	}
	if !allowed {
		v.w.Header().Set("Retry-After", strconv.Itoa(int(attemptsPeriod.Seconds())))
		v.status, v.mistake = http.StatusTooManyRequests, "There have been too many failed attempts. Wait five minutes."
		return v.loginPage()
	}
	user, _, err := v.users().Get(v.ctx, now, name)
	if err != nil {
		return storeDown(err)
	}
	matches, err := v.checkPassword(user.Hash, v.r.PostForm.Get("password"))
	if err != nil {
		v.giveBack(counted, now)
		return err
	}
	if !matches {
		// An unknown name is not logged, as it may be a password in the wrong field.
		v.Log.Warn("console login failed", "user", user.Name, "from", v.client.ip.String())
		v.status, v.mistake = http.StatusForbidden, "The name or the password is wrong."
		return v.loginPage()
	}
	v.giveBack(counted, now)
	err = v.beginSession(user)
	if err != nil {
		return storeDown(err)
	}
	v.user = &user
	v.record("login")
	v.redirect(localPath(v.field("next"), "/"))
	return nil
}

// countAttempt counts before the password is tried, so that attempts in parallel gain
// nothing. One client alone cannot use up a name's attempts, and so lock its user out.
func (v *visit) countAttempt(name string, now time.Time) (counted []state.Counter, allowed bool, err error) {
	client, who := "from "+v.client.network(), "as "+digest("name", name)[:16]
	for _, limit := range []struct {
		value string
		most  int64
	}{{client, 20}, {client + " " + who, 5}, {who, 30}} {
		counter := state.Counter{Rule: attemptsRule, Value: limit.value}
		usage, err := v.setup.Store.Take(v.ctx, now, counter, state.Limit{Max: limit.most, Per: attemptsPeriod}, 1)
		if err != nil || !usage.Allowed {
			v.giveBack(counted, now)
			return nil, false, err
		}
		counted = append(counted, counter)
	}
	return counted, true, nil
}

// giveBack leaves an attempt counted if it fails, which errs on the safe side.
func (v *visit) giveBack(counted []state.Counter, takenAt time.Time) {
	for _, counter := range counted {
		_ = v.setup.Store.GiveBack(v.ctx, v.now(), counter, 1, takenAt)
	}
}

// checkPassword hashes one password at a time. It rests after a wrong one, so that
// guesses from any number of clients take at most a quarter of one core.
func (v *visit) checkPassword(hash users.Hash, password string) (matches bool, err error) {
	err = v.hashing.take(v.ctx)
	if err != nil {
		return false, err
	}
	defer func(start time.Time) {
		var rest time.Duration
		if !matches {
			rest = min(3*time.Since(start), longestWait/4)
		}
		time.AfterFunc(rest, task.Guard("resting after a login", v.hashing.release))
	}(time.Now())
	return hash.Matches(password), nil
}

func (v *visit) logOut() error {
	err := v.setup.Store.Delete(v.ctx, v.now(), sessionSpace, v.sessionKey())
	if err != nil {
		return storeDown(err)
	}
	v.record("logout")
	v.newToken()
	v.redirect("/login")
	return nil
}
