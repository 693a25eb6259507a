package console

import (
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/postern/postern/internal/testkit/consoletest"
)

// aim is a request for what is the other domain's.
type aim struct {
	target, form string
	status       int // that the user of example.org gets
}

// aims has some for each route. They come from the postmaster in the end, to show that they would have worked.
func aims(s *site) map[string][]aim {
	theirs, shared := s.message("2EB2A00001"), s.message("4A10000003")
	searches := func(path string) (all []aim) {
		for _, text := range []string{"", "zoe@zebra.example", "zebra.example", "zebra-pal@example.net", "merger", theirs.QueueID, theirs.Client.String(), theirs.MessageID, shared.QueueID} {
			all = append(all, aim{target: path + "?q=" + url.QueryEscape(text), status: http.StatusOK})
		}
		return append(all, aim{target: fmt.Sprint(path, "?verdict=refused&before=", shared.ID), status: http.StatusOK})
	}
	held := func(path string) []aim {
		return []aim{{path, "id=2EB2A00002", http.StatusNotFound}, {path, "id=4A10000002", http.StatusForbidden}}
	}
	return map[string][]aim{
		"GET /static/{file}": {{"/static/console.css", "", http.StatusOK}},
		"GET /login":         {{"/login", "", http.StatusOK}},
		"POST /login":        {{"/login", "name=postmaster&password=wrong", http.StatusForbidden}},
		"POST /logout":       {{"/logout", "", http.StatusSeeOther}},
		"GET /{$}":           searches("/"),
		"GET /export.csv":    searches("/export.csv"),
		"GET /message/{id}": {
			{fmt.Sprint("/message/", theirs.ID), "", http.StatusNotFound}, {fmt.Sprint("/message/", shared.ID), "", http.StatusOK},
			{fmt.Sprint("/message/", s.message("4A10000002").ID), "", http.StatusOK}, // held by their rule
		},
		"GET /overview":      {{"/overview", "", http.StatusOK}, {"/overview?period=30d", "", http.StatusOK}},
		"GET /held":          {{"/held", "", http.StatusOK}},
		"POST /held/release": held("/held/release"),
		"POST /held/delete":  held("/held/delete"),
		"GET /accounts":      {{"/accounts", "", http.StatusOK}},
		"POST /accounts/lock": {
			{"/accounts/lock", "login=zoe@zebra.example", http.StatusForbidden},
			{"/accounts/lock", "login=zoe", http.StatusForbidden},
			{"/accounts/lock", "login=example.org", http.StatusForbidden},
		},
		"POST /accounts/unlock": {{"/accounts/unlock?value=zak@zebra.example", "", http.StatusForbidden}},
		"GET /senders":          {{"/senders?owner=zoe@zebra.example", "", http.StatusForbidden}},
		"POST /senders/set": {
			{"/senders/set", "owner=zoe@zebra.example&sender=a.example&do=block", http.StatusForbidden},
			{"/senders/set?owner=bob@example.org", "owner=zebra.example&sender=a.example&do=allow", http.StatusForbidden},
		},
		"POST /senders/forget": {{"/senders/forget", "owner=zoe@zebra.example&sender=zebra-friend@example.net", http.StatusForbidden}},
		"GET /try":             {{"/try", "", http.StatusForbidden}},
		"POST /try":            {{"/try", "client=192.0.2.1&recipients=zoe@zebra.example", http.StatusForbidden}},
		"GET /":                {{"/zebra", "", http.StatusNotFound}},
	}
}

func TestEveryRouteKeepsOutThoseItIsNotFor(t *testing.T) {
	s := fullSite(t)
	all := aims(s)
	// These are not taken from the table, so that a wrong row cannot excuse itself.
	open := []string{"GET /static/{file}", "GET /login", "POST /login"}
	changesNothing := []string{"POST /login", "POST /logout", "POST /try"}
	showsNoData := slices.Concat(open, []string{"GET /try", "GET /"})

	stranger, forger := s.stranger("127.0.0.2"), &caller{site: s, from: "127.0.0.3", token: "MADEUP"}
	customer, reader, postmaster := s.as(consoletest.Customer), s.as(consoletest.Reader), s.as(consoletest.Postmaster)
	for _, way := range routes() {
		name := way.method + " " + way.path
		if len(all[name]) == 0 {
			t.Errorf("%s is not tried; add it to aims", name)
		}
		shown := false
		for _, aim := range all[name] {
			try := func(c *caller) answer {
				if way.method == http.MethodGet {
					return c.get(aim.target)
				}
				return c.post(aim.target, aim.form)
			}
			before := s.changeable()
			for _, outsider := range []*caller{stranger, forger} {
				got := try(outsider).lacks("mx.example.org", "bob@")
				if !slices.Contains(open, name) {
					got.sendsToLogin()
				}
				if got.Header().Get("Content-Security-Policy") != contentPolicy {
					t.Errorf("%s has no strict CSP", name)
				}
			}

			got := try(customer).expect(aim.status)
			// A search page repeats what was typed, in its box.
			typed := must(url.Parse(aim.target)).Query().Get("q")
			page := strings.Replace(got.Body.String(), `name="q" value="`+typed+`"`, "", 1)
			got.Body.Reset()
			got.Body.WriteString(page)
			got.lacks(consoletest.Secret, "2EB2A", "198.51.100.77", "merger")

			if way.method == http.MethodPost {
				if !slices.Contains(changesNothing, name) {
					try(reader).expect(http.StatusForbidden, "read-only")
				}
				postmaster.postAsIs(aim.target, aim.form).expect(http.StatusForbidden, errNoProof.Title)
				postmaster.postAsIs(aim.target, aim.form+"&proof="+digest("proof", stranger.token)).expect(http.StatusForbidden, errNoProof.Title)
				for field, value := range map[string]string{"Sec-Fetch-Site": "same-site", "Origin": "http://other.example"} {
					postmaster.header.Set(field, value)
					try(postmaster).expect(http.StatusForbidden, errNoProof.Title)
					postmaster.header.Del(field)
				}
				postmaster.get(aim.target + "?" + aim.form + "&proof=" + digest("proof", postmaster.token))
			} else {
				try(reader).lacks(`action="/held/`, `action="/accounts/`, `name="do"`)
			}
			if after := s.changeable(); after != before {
				t.Errorf("%s %s has changed\n%s\nto\n%s", name, aim.form, before, after)
			}

			got = try(postmaster)
			shown = shown || strings.Contains(got.Body.String(), consoletest.Secret)
			if way.method == http.MethodPost && !slices.Contains(changesNothing, name) && s.changeable() == before {
				t.Errorf("%s %s changes nothing even for the postmaster:\n%s", name, aim.form, got.Body)
			}
			if name == "POST /logout" {
				customer, postmaster = s.as(consoletest.Customer), s.as(consoletest.Postmaster)
			}
		}
		if way.method == http.MethodGet && !shown && !slices.Contains(showsNoData, name) {
			t.Errorf("%s shows nothing of the other domain even to the postmaster", name)
		}
	}
}

func TestAUserWithDomainsHasAllThatIsTheirs(t *testing.T) {
	s := fullSite(t)
	c := s.as(consoletest.Customer)
	c.get("/?q=lunch").expect(http.StatusOK, "carol@example.net", "bob@example.org")
	c.get("/overview").expect(http.StatusOK, "news@paper.example", "ann@example.org").lacks("Health")
	c.get("/accounts").expect(http.StatusOK, "dan@example.org", "2 of 10 recipients in 1d")
	c.get("/held").expect(http.StatusOK, "Invoice 41", "invoices from strangers", "Release 4A10000001", "Invoice 42").lacks("Release 4A10000002")

	c.get("/?q=4A10000002").expect(http.StatusOK, `badge held">held</span> <span>bob@example.org</span>`) // by a rule that is not theirs

	for _, change := range []struct{ target, form, logged string }{
		{"/held/release", "id=4A10000001", `"did":"release","user":"olga","from":"127.0.0.1","queue_id":"4A10000001"`},
		{"/held/delete", "id=4A10000001", `"did":"delete","user":"olga"`},
		{"/accounts/lock", "login=Ann@Example.org&for=1h", `"did":"lock","user":"olga","from":"127.0.0.1","value":"ann@example.org","for":"1h"`},
		{"/accounts/unlock", "value=eve@example.org", `"did":"unlock","user":"olga"`},
		{"/senders/set", "owner=bob%2Btag@example.org&sender=a.example&do=block", `"did":"block","user":"olga","from":"127.0.0.1","owner":"bob@example.org"`},
		{"/senders/set", "owner=bob@example.org&sender=a.example&do=allow", `"did":"allow","user":"olga"`},
		{"/senders/forget", "owner=bob@example.org&sender=a.example", `"did":"forget","user":"olga"`},
	} {
		before := s.changeable()
		c.post(change.target, change.form).expect(http.StatusSeeOther)
		if s.changeable() == before || !strings.Contains(s.log.String(), change.logged) {
			t.Errorf("%s %s changed nothing, or the log lacks %s:\n%s", change.target, change.form, change.logged, &s.log)
		}
	}
	c.get("/senders").expect(http.StatusOK, "bob@example.org has forgotten a.example.")
	c.get("/senders").lacks("has forgotten")
}
