package console

import (
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/internal/console/users"
	"github.com/postern/postern/internal/state"
	"github.com/postern/postern/internal/testkit/consoletest"
)

func TestSessionsEnd(t *testing.T) {
	s := bareSite(t, "[console]")
	directory := users.Directory{Values: s.setup.Store}
	for name, end := range map[string]func(c *caller){
		"idle": func(*caller) { s.clock = s.clock.Add(idleTime) },
		"in use": func(c *caller) {
			for range 11 {
				s.clock = s.clock.Add(time.Hour)
				c.get("/").expect(http.StatusOK)
			}
			s.clock = s.clock.Add(time.Hour)
		},
		"logout": func(c *caller) {
			kept := c.token
			c.post("/logout", "")
			c.token = kept
		},
		"removed, and added with the same password": func(c *caller) {
			must(directory.Remove(t.Context(), s.clock, consoletest.Reader))
			c.get("/").sendsToLogin()
			must(directory.Add(t.Context(), s.clock, users.User{Name: consoletest.Reader, Hash: must(users.HashPassword(consoletest.Password))}))
		},
	} {
		t.Log(name)
		c := s.as(consoletest.Reader)
		c.get("/").expect(http.StatusOK)
		end(c)
		c.get("/").sendsToLogin()
	}
}

func TestALoginGivesANewCookieThatTheStoreDoesNotHave(t *testing.T) {
	s := bareSite(t, "[console]")
	c := s.stranger("127.0.0.1")
	planted := *c
	cookie := c.logIn("PostMaster", consoletest.Password).Header().Get("Set-Cookie")
	if !strings.HasSuffix(cookie, "; Path=/; HttpOnly; SameSite=Lax") {
		t.Errorf("the cookie is %s", cookie)
	}
	planted.get("/").sendsToLogin()
	stored := fmt.Sprintf("%s", must(s.setup.Store.List(t.Context(), s.clock, sessionSpace)))
	if !strings.Contains(stored, `"user":"postmaster"`) || strings.Contains(stored, c.token) {
		t.Errorf("the store has %s", stored)
	}
}

func TestALoginLeadsOnlyToTheConsolesOwnPages(t *testing.T) {
	c := bareSite(t, "[console]").stranger("127.0.0.1")
	if to := c.get("/?q=a%40b").Header().Get("Location"); to != "/login?next=%2F%3Fq%3Da%2540b" {
		t.Errorf("a link leads to %s", to)
	}
	for next, want := range map[string]string{"/?q=a%40b": "/?q=a%40b", "//other.example": "/"} {
		form := url.Values{"name": {consoletest.Reader}, "password": {consoletest.Password}, "next": {next}}
		if got := c.post("/login", form.Encode()).Header().Get("Location"); got != want {
			t.Errorf("%q leads to %q", next, got)
		}
	}
	for _, outside := range []string{"", "https://other.example", `/\other.example`, "/\t/other.example", `/x/../\other.example`, "javascript:1"} {
		if got := localPath(outside, "/"); got != "/" {
			t.Errorf("%q leads to %q", outside, got)
		}
	}
}

// cheapHash is of no password, and takes no time.
var cheapHash = users.Hash("$argon2id$v=19$m=8,t=1,p=1$AAAAAAAAAAA$" + strings.Repeat("A", 43))

func TestGuessesAreThrottled(t *testing.T) {
	s := bareSite(t, "[console]")
	for n := range 5 {
		must(users.Directory{Values: s.setup.Store}.Add(t.Context(), s.clock, users.User{Name: fmt.Sprint("user", n), Hash: cheapHash}))
	}
	guess := func(client, user, times, status int) {
		t.Helper()
		for range times {
			s.stranger(fmt.Sprint("127.0.1.", client)).logIn(fmt.Sprint("user", user), "a guess").expect(status)
		}
	}
	guess(0, 0, 5, http.StatusForbidden)
	guess(0, 0, 40, http.StatusTooManyRequests)
	for client := 1; client < 6; client++ { // the first could not lock the others out
		guess(client, 0, 5, http.StatusForbidden)
	}
	guess(6, 0, 1, http.StatusTooManyRequests)

	for user := 1; user < 4; user++ {
		guess(0, user, 5, http.StatusForbidden)
	}
	guess(0, 4, 1, http.StatusTooManyRequests)
	s.stranger("127.0.1.0").logIn(consoletest.Reader, consoletest.Password).expect(http.StatusTooManyRequests, "Wait five minutes")

	s.clock = s.clock.Add(attemptsPeriod + time.Minute)
	s.stranger("127.0.1.0").logIn(consoletest.Reader, consoletest.Password).expect(http.StatusSeeOther)
	if counts := must(s.setup.Store.Top(t.Context(), s.clock, attemptsRule, 10)); len(counts) > 0 {
		t.Errorf("a good login stays counted: %v", counts)
	}
}

func TestAFailedLoginTellsAndKeepsNoName(t *testing.T) {
	s := bareSite(t, "[console]")
	c := s.stranger("127.0.0.1")
	known := c.logIn(consoletest.Reader, "a guess").expect(http.StatusForbidden).Body.String()
	unknown := c.logIn("hunter2", "a guess").expect(http.StatusForbidden).Body.String()
	if strings.Replace(known, consoletest.Reader, "hunter2", 1) != unknown {
		t.Errorf("the pages differ:\n%s\n%s", known, unknown)
	}
	kept := fmt.Sprint(s.log.String(), must(s.setup.Store.Top(t.Context(), s.clock, "", 10)))
	if strings.Contains(kept, "hunter2") || strings.Contains(kept, "a guess") || !strings.Contains(kept, `"msg":"console login failed","user":"reader","from":"127.0.0.1"`) {
		t.Errorf("the log and the counters have %s", kept)
	}
	_, counted, _ := s.setup.Store.Show(t.Context(), s.clock, state.Counter{Rule: attemptsRule, Value: "from 127.0.0.1"})
	if !counted {
		t.Error("the client was not counted")
	}
}

func TestWithoutItsStoreTheConsoleLetsNoOneIn(t *testing.T) {
	s := bareSite(t, "[console]")
	c := s.as(consoletest.Postmaster)
	must(0, s.setup.Store.Close())
	c.get("/accounts").expect(http.StatusServiceUnavailable, "does not answer").lacks("state.db")
	c.logIn(consoletest.Postmaster, consoletest.Password).expect(http.StatusServiceUnavailable)
}
