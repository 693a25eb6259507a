package acl_test

import (
	"context"
	"errors"
	"io"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/postern/postern/acl"
	"github.com/postern/postern/check"
	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/testkit/policytest"
)

// scanner is a check of the body, whose work a test gives.
type scanner func(context.Context, *check.Mail) (check.Result, error)

func (scanner) Needs() check.Need { return check.Body }

func (s scanner) Run(ctx context.Context, m *check.Mail) (check.Result, error) { return s(ctx, m) }

func withScanner(t *testing.T, text string, s scanner) *acl.Policy {
	t.Helper()
	plugin := check.Type{Name: "scanner", New: func(func(any) error) (check.Check, error) { return s, nil }}
	return policytest.LoadWith(t, site+text, nil, setup.Options{Plugins: []check.Type{plugin}}).Policy
}

func TestOneScanServesEveryThreshold(t *testing.T) {
	var clients []string
	p := withScanner(t, junkTo+`
message.mixed = "divert"
external_relay = [{ name = "mx2", networks = "`+backup+`" }]
check.scan.type = "scanner"
destination = [
  { match = "low@", rule = [{ when = "check.scan.score > 3", action = "reject" }] },
  { match = "high@", rule = [{ when = "check.scan.score > 9", action = "reject" }] },
  { match = "shadow@", rule = [{ when = "check.scan.hit", action = "reject", shadow = true }] },
]`, func(_ context.Context, m *check.Mail) (check.Result, error) {
		clients = append(clients, m.Client.IP.String())
		text, err := io.ReadAll(m.Open())
		return check.Result{Score: 5 * float64(strings.Count(string(text), "Body")), Header: []check.Field{{Name: "X-Scan", Value: " done"}}}, err
	})
	passedIn := func(c *door.Content) { c.Checks = map[string]check.Result{"scan": {Score: 10}} }
	tell(t, p,
		story{mail{to: "bob"}, "accept"},
		story{mail{to: "low high"}, "divert>low+Junk accept [X-Scan: done]"},
		story{via("low", "a [192.0.2.9]"), "junk>low+Junk [X-Scan: done] [X-Spam-Flag: YES]"},
		story{mail{to: "shadow"}, "accept"},
		story{mail{door: door.Exim, to: "low"}, "accept"},
		story{mail{door: door.Exim, to: "high", content: passedIn}, "550"},
	)
	if want := []string{"203.0.113.5", "192.0.2.9", "203.0.113.5"}; !slices.Equal(clients, want) {
		t.Errorf("scanned for %v, want %v", clients, want)
	}
}

func TestFailedCheckDefersWithoutNamingItsServer(t *testing.T) {
	p := withScanner(t, `
external_relay = [{ name = "mx2", networks = "`+backup+`" }]
check.a.type = "scanner"
check.b = { type = "scanner", on_error = "ignore" }
rule = [
  { recipient = "a@", when = "check.a.hit", action = "reject" },
  { recipient = "c@", action = "header", header = "X-Score: {check.a.score}" },
  { recipient = "b@", when = "check.b.hit", action = "reject" },
]`, func(context.Context, *check.Mail) (check.Result, error) {
		return check.Result{}, errors.New("10.9.9.9 is down")
	})
	r := mail{to: "a"}.send(p)
	equal(t, "the reply", r.Reply, door.TryLater())
	equal(t, "the log", r.Verdicts[0].Reason, "check a: 10.9.9.9 is down")
	tell(t, p, story{mail{to: "b"}, "accept"}, story{via("a"), "451"},
		story{mail{to: "c"}, "451"}, story{mail{door: door.Exim, to: "c"}, "accept"})
}

func TestChecksThatAreSureToBeNeededRunSideBySide(t *testing.T) {
	var arrived sync.WaitGroup
	arrived.Add(3) // a fourth run would panic, and so defer
	p := withScanner(t, `
check = { a.type = "scanner", b.type = "scanner", c.type = "scanner", never.type = "scanner" }
rule = [
  { when = "check.a.hit", action = "log" },
  { when = "check.b.score + check.c.score > 1 || check.never.hit", action = "reject" },
  { when = "check.never.hit", action = "reject" },
]`, func(context.Context, *check.Mail) (check.Result, error) {
		arrived.Done()
		arrived.Wait()
		return check.Result{Score: 1}, nil
	})
	tell(t, p, story{mail{}, "550"})
}

func TestDNSListIsNotAskedAboutTrustedClients(t *testing.T) {
	p := policy(t, `
check.zen = { type = "dnsbl", zone = "bl.example" }
rule = [{ when = "check.zen.hit", action = "reject" }]`, "5.113.0.203.bl.example A 127.0.0.2", "2.0.0.127.bl.example A 127.0.0.2")
	tell(t, p, story{mail{}, "550!"}, story{mail{login: "ann"}, "accept"}, story{mail{client: "192.0.2.1"}, "accept"})
}
