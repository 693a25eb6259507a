package console

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/internal/host/daemon"
	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/observe/history"
	"github.com/postern/postern/internal/outbound/backlog"
	"github.com/postern/postern/internal/outbound/queue"
	"github.com/postern/postern/internal/testkit/consoletest"
	"github.com/postern/postern/internal/testkit/policytest"
	"github.com/postern/postern/internal/testkit/proctest"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// site is a console without a socket, on a clock that the test can set.
type site struct {
	*console
	t     *testing.T
	setup *setup.Setup
	clock time.Time
	log   proctest.Buffer
	queue fakeQueue
}

// bareSite has only its users.
func bareSite(t *testing.T, policy string) *site {
	t.Helper()
	s := &site{t: t, setup: policytest.Load(t, policy), clock: time.Now()}
	s.console = must(newConsole(daemon.View{
		Setup: func() *setup.Setup { return s.setup }, Log: slog.New(slog.NewJSONHandler(&s.log, nil)),
		Backlogs: func() []backlog.Count { return []backlog.Count{{Name: "zebra's events", Dropped: 1234}} },
	}))
	s.now, s.queueAt = func() time.Time { return s.clock }, func(string) heldQueue { return &s.queue }
	consoletest.AddUsers(t, s.setup)
	return s
}

func fullSite(t *testing.T) *site {
	t.Helper()
	s := bareSite(t, consoletest.Policy+"[console]\nqueue = 'queue.sock'\n")
	consoletest.Fill(t, s.setup, s.clock)
	s.queue.held = []queue.Held{
		{QueueID: "4A10000001", Sender: "pay@billing.example", Recipients: []string{"bob@example.org"}},
		{QueueID: "4A10000002", Sender: "desk@press.example", Recipients: []string{"bob@example.org", "zoe@zebra.example"}, Reason: "zebra's quarantine"},
		{QueueID: "2EB2A00002", Sender: "forged@example.org", Recipients: []string{"zoe@zebra.example"}},
	}
	return s
}

type fakeQueue struct {
	held []queue.Held
	done []string
}

func (q *fakeQueue) List(context.Context) ([]queue.Held, error) {
	held := slices.Clone(q.held)
	for i := range held {
		held[i].Recipients = slices.Clone(held[i].Recipients)
	}
	return held, nil
}

func (q *fakeQueue) Release(_ context.Context, id string) error {
	q.done = append(q.done, "release "+id)
	return nil
}

func (q *fakeQueue) Delete(_ context.Context, id string) error {
	q.done = append(q.done, "delete "+id)
	return nil
}

func (s *site) message(queueID string) *history.Message {
	return must(s.setup.History.Search(s.t.Context(), history.Query{Text: queueID})).Messages[0]
}

// changeable is all that a user could change, as text.
func (s *site) changeable() string {
	ctx, book := s.t.Context(), s.setup.Services.Contacts
	return fmt.Sprint(s.queue.done, must(s.setup.Services.Locks.All(ctx, s.clock)),
		must(book.Of(ctx, s.clock, "bob@example.org")), must(book.Of(ctx, s.clock, "zoe@zebra.example")), must(book.Of(ctx, s.clock, "zebra.example")))
}

// caller keeps a cookie, as a browser does.
type caller struct {
	*site
	from, token string
	header      http.Header
}

func (s *site) stranger(ip string) *caller {
	c := &caller{site: s, from: ip, header: http.Header{}}
	c.get("/login")
	return c
}

func (s *site) as(name string) *caller {
	s.t.Helper()
	c := s.stranger("127.0.0.1")
	c.logIn(name, consoletest.Password).expect(http.StatusSeeOther)
	return c
}

func (c *caller) logIn(name, password string) answer {
	return c.post("/login", url.Values{"name": {name}, "password": {password}}.Encode())
}

func (c *caller) get(target string) answer { return c.send(http.MethodGet, target, "", nil) }

func (c *caller) post(target, form string) answer {
	return c.postAsIs(target, form+"&proof="+digest("proof", c.token))
}

func (c *caller) postAsIs(target, form string) answer {
	return c.send(http.MethodPost, target, "application/x-www-form-urlencoded", strings.NewReader(form))
}

func (c *caller) send(method, target, kind string, body io.Reader) answer {
	r := httptest.NewRequest(method, target, body)
	r.RemoteAddr = c.from + ":50000"
	maps.Copy(r.Header, c.header)
	r.Header.Set("Content-Type", kind)
	if c.token != "" {
		r.Header.Add("Cookie", "postern="+c.token+"; __Host-postern="+c.token)
	}
	w := httptest.NewRecorder()
	c.handler().ServeHTTP(w, r)
	if cookie, err := http.ParseSetCookie(w.Header().Get("Set-Cookie")); err == nil {
		c.token = cookie.Value
	}
	return answer{w, c.t, method + " " + target}
}

type answer struct {
	*httptest.ResponseRecorder
	t       *testing.T
	request string
}

func (a answer) expect(status int, texts ...string) answer {
	a.t.Helper()
	if a.Code != status {
		a.t.Errorf("%s: got status %d, want %d:\n%s", a.request, a.Code, status, a.Body)
	}
	for _, text := range texts {
		if !strings.Contains(a.Body.String(), text) {
			a.t.Errorf("%s: there is no %q in:\n%s", a.request, text, a.Body)
		}
	}
	return a
}

func (a answer) lacks(texts ...string) answer {
	a.t.Helper()
	for line := range strings.Lines(strings.ToLower(a.Body.String())) {
		for _, text := range texts {
			if strings.Contains(line, strings.ToLower(text)) {
				a.t.Errorf("%s: %q shows in: %s", a.request, text, line)
			}
		}
	}
	return a
}

func (a answer) sendsToLogin() {
	a.t.Helper()
	if to := a.Header().Get("Location"); a.Code != http.StatusSeeOther || !strings.HasPrefix(to, "/login") {
		a.t.Errorf("%s: got status %d and the location %q, want the login page", a.request, a.Code, to)
	}
}
