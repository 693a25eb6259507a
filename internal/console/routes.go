package console

import "net/http"

// access says who may use a route.
type access int

const (
	// changers are the users who are not read-only. A row that forgets its access gets this.
	changers  access = iota
	readers          // every user
	wholeSite        // the users without domains
	anyone           // no login; such a route must show no data
)

// route is a row of the table of routes. Every POST needs the proof against CSRF.
type route struct {
	method, path string
	access       access
	handle       func(*visit) error
	// bulk routes move much data, so one of them runs at a time.
	bulk bool
}

func routes() []route {
	const get, post = http.MethodGet, http.MethodPost
	return []route{
		{get, "/static/{file}", anyone, (*visit).static, false},
		{get, "/login", anyone, (*visit).loginPage, false},
		{post, "/login", anyone, (*visit).logIn, false},
		{post, "/logout", readers, (*visit).logOut, false},

		{get, "/{$}", readers, (*visit).searchPage, false},
		{get, "/export.csv", readers, (*visit).export, true},
		{get, "/message/{id}", readers, (*visit).messagePage, false},
		{get, "/overview", readers, (*visit).overviewPage, false},

		{get, "/held", readers, (*visit).heldPage, false},
		{post, "/held/release", changers, (*visit).release, false},
		{post, "/held/delete", changers, (*visit).deleteHeld, false},

		{get, "/accounts", readers, (*visit).accountsPage, false},
		{post, "/accounts/lock", changers, (*visit).lock, false},
		{post, "/accounts/unlock", changers, (*visit).unlock, false},

		{get, "/senders", readers, (*visit).sendersPage, false},
		{post, "/senders/set", changers, (*visit).setContact, false},
		{post, "/senders/forget", changers, (*visit).forgetContact, false},

		// A try shows the whole policy and any mailbox's settings, and has the
		// server ask the DNS and other hosts, so it cannot be kept to some domains.
		{get, "/try", wholeSite, (*visit).tryPage, false},
		{post, "/try", wholeSite, (*visit).try, true},

		{get, "/", readers, func(*visit) error { return errNoPage }, false},
	}
}

const contentPolicy = "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; " +
	"form-action 'self'; frame-ancestors 'none'; base-uri 'none'"

func (c *console) handler() http.Handler {
	mux := http.NewServeMux()
	for _, way := range routes() {
		mux.HandleFunc(way.method+" "+way.path, func(w http.ResponseWriter, r *http.Request) { c.answer(way, w, r) })
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		header := w.Header()
		header.Set("Content-Security-Policy", contentPolicy)
		header.Set("X-Content-Type-Options", "nosniff")
		header.Set("Referrer-Policy", "same-origin")
		header.Set("Cross-Origin-Opener-Policy", "same-origin")
		header.Set("Cross-Origin-Resource-Policy", "same-origin")
		header.Set("Cache-Control", "no-store")
		mux.ServeHTTP(w, r)
	})
}
