package checks

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/check"
	"github.com/postern/postern/internal/checks/configured"
	"github.com/postern/postern/internal/net/resolver"
	"github.com/postern/postern/internal/testkit/dnstest"
)

const (
	dnsblKeys = "type = 'dnsbl'\nzone = 'Bl.Example.'\n"
	listed    = "9.113.0.203.bl.example"
)

func hit(score float64, answers ...string) check.Result {
	return check.Result{Hit: true, Score: score, Symbols: answers}
}

func TestDNSBLQueries(t *testing.T) {
	client := func(ip string) check.Client { return check.Client{IP: netip.MustParseAddr(ip)} }
	for _, c := range []struct {
		subject string
		mail    check.Mail
		name    string
	}{
		{"client", check.Mail{Client: client("::ffff:192.0.2.10")}, "10.2.0.192"},
		{"client", check.Mail{Client: client("2001:db8::1f")}, "f.1.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.8.b.d.0.1.0.0.2"},
		{"client", check.Mail{}, ""},
		{"sender", check.Mail{Sender: `"a@example.org"@Bücher.example`}, "xn--bcher-kva.example"},
		{"sender", check.Mail{}, ""},
		{"name", check.Mail{Client: check.Client{Name: "pc.example", Helo: "other.example"}}, "pc.example"},
		{"name", check.Mail{Client: client("192.0.2.10")}, ""},
		{"sender", check.Mail{Sender: "a@[192.0.2.1]"}, ""},
		{"helo", check.Mail{Client: check.Client{Helo: "PC.example."}}, "pc.example"},
		{"helo", check.Mail{Client: check.Client{Helo: "192.0.2.1"}}, ""},
		{"helo", check.Mail{Client: check.Client{Helo: "test"}}, ""},
		{"from", check.Mail{FromDomain: "example.org"}, "example.org"},
	} {
		server := dnstest.Start(t)
		list := configure(t, Deps{Resolver: server.Client(time.Minute)}, dnsblKeys+"subject = '"+c.subject+"'")
		expect(t, list, &c.mail, check.Result{})
		var want []string
		if c.name != "" {
			want = []string{c.name + ".bl.example A"}
		}
		if got := slices.Compact(server.Queries()); !slices.Equal(got, want) {
			t.Errorf("%s of %+v: asked %q, want %q", c.subject, c.mail, got, want)
		}
	}
}

func TestDNSBLAnswers(t *testing.T) {
	server := dnstest.Start(t, listed+" A 127.0.0.4", listed+" A 127.0.0.10", listed+" TXT SERVFAIL")
	deps := Deps{Resolver: server.Client(time.Minute)}
	for keys, want := range map[string]check.Result{
		``:                                  hit(1, "127.0.0.4", "127.0.0.10"),
		`weight = -2.5`:                     hit(-2.5, "127.0.0.4", "127.0.0.10"),
		`answers = "127.0.0.2"`:             {},
		`answers = "127.0.[0..9].[2;4..7]"`: hit(1, "127.0.0.4"),
		`answers = "127.0.0.[&8]"`:          hit(1, "127.0.0.10"),
		`weights = { "127.0.0.4" = 3, "127.0.0.[0..255]" = 2, "127.0.0.2" = 9 }`: hit(3, "127.0.0.4", "127.0.0.10"),
	} {
		expect(t, configure(t, deps, dnsblKeys+keys), newMail(""), want)
	}
	if err := server.Set(listed+" A 127.0.0.2", listed+` TXT "see https://bl.example/9"`); err != nil {
		t.Fatal(err)
	}
	if got := run(t, configure(t, deps, dnsblKeys), newMail("")); got.Text != "see https://bl.example/9" {
		t.Errorf("got %+v", got)
	}
}

func TestDNSBLThatHasFailed(t *testing.T) {
	for _, c := range []struct {
		keys, want string
		zone       []string
	}{
		{"answers = '127.0.0.2'", "it answered 127.255.255.254", []string{listed + " A 127.255.255.254"}},
		{"", "it answered 192.0.2.1", []string{listed + " A 127.0.0.2", listed + " A 192.0.2.1"}},
		{"", `it lists "127.0.0.1"`, []string{"*.bl.example A 127.0.0.2"}},
		{"subject = 'sender'", `it lists "invalid"`, []string{"*.bl.example A 127.0.0.2"}},
		{"", "SERVFAIL", []string{listed + " SERVFAIL"}},
		{"", "SERVFAIL", []string{listed + " A 127.0.0.2", "1.0.0.127.bl.example SERVFAIL"}},
	} {
		deps := Deps{Resolver: dnstest.Start(t, c.zone...).Client(time.Minute)}
		expectError(t, configure(t, deps, dnsblKeys+c.keys), newMail(""), c.want)
	}
	deps := Deps{Resolver: dnstest.Zone(t, "*.bl.example A 127.0.0.2")}
	expect(t, configure(t, deps, dnsblKeys+"probe = false"), newMail(""), hit(1, "127.0.0.2"))
}

func TestDNSBLHidesItsAccessKey(t *testing.T) {
	for key, list := range map[string]string{
		"k3yk3yk3yk3yk3yk3yk3yk3yab":           "zen.dq.spamhaus.net",
		"s3cret":                               "dbl.dq.spamhaus.net",
		"0a1b2c3d-0a1b-0a1b-0a1b-0a1b2c3d4e5f": "bl.example",
	} {
		zone := key + "." + list
		name := "9.113.0.203." + zone
		for _, lines := range [][]string{
			{},
			{name + " SERVFAIL"},
			{name + " A 127.0.0.2", "1.0.0.127." + zone + " TIMEOUT"},
			{name + " A 127.0.0.2", name + ` TXT "see https://bl.example/` + strings.ToUpper(key) + `"`},
		} {
			recorder := resolver.NewRecorder(dnstest.Zone(t, lines...))
			var seen configured.Observation
			deps := Deps{Resolver: recorder, Observe: func(o configured.Observation) { seen = o }}
			got, err := configure(t, deps, "type = 'dnsbl'\nzone = '"+strings.ToUpper(zone)+"'").Run(t.Context(), newMail(""))
			shown := fmt.Sprint(got, err, seen.Err, recorder.Lines())
			if strings.Contains(strings.ToLower(shown), key) || !strings.Contains(shown, "9.113.0.203.HIDDEN."+list) {
				t.Errorf("%q shows %s", lines, shown)
			}
		}
		if _, err := load("[check.x]\ntype = 'dnsbl'\nzone = '"+zone+" '", Deps{}); err == nil || strings.Contains(err.Error(), key) {
			t.Errorf("a mistyped zone: %v", err)
		}
	}
}

func TestDNSBLThatHangs(t *testing.T) {
	all, err := load("[check.x]\ntimeout = '50ms'\n"+dnsblKeys, Deps{Resolver: dnstest.Start(t, listed+" TIMEOUT").Client(time.Minute)})
	if err != nil {
		t.Fatal(err)
	}
	expectError(t, all["x"], newMail(""), "no answer in time")
}

func FuzzAnswerPattern(f *testing.F) {
	for _, seed := range []string{"127.0.0.2", "127.[0..255].[&3].[1; 5..9]", "127.0.0.[9..1]", "127.0.0.256", "127.0.0.[&0]"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		pattern, err := parseAnswerPattern(text)
		if err == nil && pattern.size() == 0 {
			t.Errorf("%q is accepted and matches nothing", text)
		}
		if ip, _ := netip.ParseAddr(text); err == nil && ip.Is4() && (!pattern.matches(ip) || pattern.size() != 1) {
			t.Errorf("%q does not match just itself", text)
		}
	})
}

func TestDNSBLOfLinks(t *testing.T) {
	const keys = "type = 'dnsbl'\nsubject = 'urls'\n"
	ask := func(keys string, r resolver.Resolver, domains ...string) (check.Result, error) {
		outcome, err := configure(t, Deps{Resolver: r}, keys).Run(configured.WithLinks(t.Context(), domains), newMail(""))
		return outcome.Result, err
	}
	zone := dnstest.Zone(t, "a.example.bl.example A 127.0.1.2", "b.example.bl.example A 127.0.1.5", `b.example.bl.example TXT "malware"`)
	got, err := ask(keys+"zone = 'bl.example'\nweights = { '127.0.1.5' = 4 }", zone, "a.example", "good.example", "b.example")
	if fmt.Sprint(got.Hit, got.Score, got.Symbols, got.Text) != "true 4 [127.0.1.2 127.0.1.5]b.example: malware" || err != nil {
		t.Errorf("got %+v, %v", got, err)
	}

	var many []string
	for i := range 2 * configured.MaxLinks {
		many = append(many, fmt.Sprintf("d%d.example", i))
	}
	server := dnstest.Start(t)
	got, err = ask(keys+"zone = 'bl.example'", server.Client(time.Minute), many...)
	if asked := slices.Compact(slices.Sorted(slices.Values(server.Queries()))); len(asked) != configured.MaxLinks || got.Hit || err != nil {
		t.Errorf("asked about %d domains, and got %+v, %v", len(asked), got, err)
	}

	for _, c := range []struct {
		zone, answer, keys string
		failed             bool
	}{
		{"multi.surbl.org", "127.0.0.1", "", true},
		{"multi.surbl.org", "127.0.0.9", "answers = '127.0.0.[&8]'", true},
		{"multi.surbl.org", "127.0.0.8", "", false},
		{"multi.uribl.com", "127.0.0.255", "", true},
		{"dbl.spamhaus.org", "127.255.255.254", "", true},
		{"dbl.spamhaus.org", "127.0.1.255", "", true},
		{"dbl.spamhaus.org", "127.0.1.103", "", false},
		{"mirror.example", "127.0.0.1", "", true},
		{"mirror.example", "127.0.0.1", "answers = '127.0.0.1'", false},
	} {
		got, err := ask(keys+"zone = '"+c.zone+"'\n"+c.keys, dnstest.Zone(t, "b.example."+c.zone+" A "+c.answer), "a.example", "b.example")
		if got.Hit == c.failed || (err != nil) != c.failed {
			t.Errorf("%+v: got %+v, %v", c, got, err)
		}
	}
}
