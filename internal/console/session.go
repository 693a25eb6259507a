package console

import (
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"net/http"
	"time"

	"github.com/postern/postern/internal/console/users"
)

const (
	sessionSpace = "console-sessions"
	// A session ends after so long without a request, and so long after its login.
	idleTime, sessionTime = 2 * time.Hour, 12 * time.Hour
	// renewEvery spares the store a write for each request.
	renewEvery = time.Minute
)

// session is stored as JSON, under a hash of its cookie, so that whoever reads the
// store cannot use it.
type session struct {
	User string `json:"user"`
	// Stamp ties it to the user's salted password, so that it does not pass to a new user of that name.
	Stamp  string    `json:"stamp"`
	Since  time.Time `json:"since"`
	Seen   time.Time `json:"seen"`
	Notice string    `json:"notice,omitempty"` // for the next page
}

func (s session) ttl(now time.Time) time.Duration {
	return min(s.Seen.Add(idleTime).Sub(now), s.Since.Add(sessionTime).Sub(now))
}

// digest gives unrelated hashes of one secret for different purposes.
func digest(purpose, secret string) string {
	sum := sha256.Sum256([]byte(purpose + " " + secret))
	return hex.EncodeToString(sum[:])
}

func (v *visit) sessionKey() string { return digest("session", v.token) }

func stampOf(u users.User) string { return digest("stamp", string(u.Hash)) }

// proof goes into each form. Another site cannot read the cookie, and so cannot make it.
func (v *visit) proof() string { return digest("proof", v.token) }

func (v *visit) hasProof() bool {
	return v.token != "" && subtle.ConstantTimeCompare([]byte(v.r.PostForm.Get("proof")), []byte(v.proof())) == 1
}

// cookieName has a prefix, where it can, that keeps a neighbouring host from setting the cookie.
func (v *visit) cookieName() string {
	if v.client.https {
		return "__Host-postern"
	}
	return "postern"
}

func (v *visit) newToken() {
	v.token = rand.Text()
	// Lax, so that a shared link opens without another login.
	http.SetCookie(v.w, &http.Cookie{Name: v.cookieName(), Value: v.token, Path: "/", HttpOnly: true, Secure: v.client.https, SameSite: http.SameSiteLaxMode})
}

func (v *visit) users() users.Directory { return users.Directory{Values: v.setup.Store} }

// beginSession takes a new token, as someone may have planted the old one.
func (v *visit) beginSession(u users.User) error {
	now := v.now().UTC()
	s := session{User: u.Name, Stamp: stampOf(u), Since: now, Seen: now}
	stored, err := json.Marshal(s)
	if err != nil {
		return err
	}
	v.newToken()
	return v.setup.Store.Put(v.ctx, now, sessionSpace, v.sessionKey(), stored, s.ttl(now))
}

// resumeSession reads the user afresh, so that a removal counts at once.
func (v *visit) resumeSession() error {
	if v.token == "" {
		return errNoLogin
	}
	now := v.now()
	stored, found, err := v.setup.Store.Get(v.ctx, now, sessionSpace, v.sessionKey())
	if err != nil {
		return storeDown(err)
	}
	if !found || json.Unmarshal(stored, &v.session) != nil {
		return errNoLogin
	}
	u, found, err := v.users().Get(v.ctx, now, v.session.User)
	if err != nil {
		return storeDown(err)
	}
	if !found || stampOf(u) != v.session.Stamp {
		return errNoLogin
	}
	v.user, v.zone = &u, zoneOf(v.r)
	if now.Sub(v.session.Seen) > renewEvery {
		v.updateSession(func(s *session) { s.Seen = now.UTC() })
	}
	return nil
}

func storeDown(err error) error { return fmt.Errorf("the state store, which has the logins: %w", err) }

// updateSession never brings back a session that has ended. If it fails, the
// session only ends sooner or loses a notice.
func (v *visit) updateSession(change func(*session)) {
	now := v.now()
	_ = v.setup.Store.Update(v.ctx, now, sessionSpace, v.sessionKey(), func(old string) (string, time.Duration, error) {
		var s session
		err := json.Unmarshal([]byte(old), &s)
		if err != nil {
			return "", 0, err
		}
		change(&s)
		stored, err := json.Marshal(s)
		return string(stored), s.ttl(now), err
	})
}

// takeNotice returns what the last change had to say, once.
func (v *visit) takeNotice() string {
	if v.user == nil || v.session.Notice == "" {
		return ""
	}
	v.updateSession(func(s *session) { s.Notice = "" })
	return v.session.Notice
}
