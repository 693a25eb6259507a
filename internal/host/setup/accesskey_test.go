package setup_test

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/postern/postern/internal/inspect/explain"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/testkit/policytest"
)

func TestExplanationHidesAZoneThatIsASecret(t *testing.T) {
	t.Setenv("ZONE", "k3y.list.example.")
	const name = "9.113.0.203.k3y.list.example"
	s := policytest.Load(t, `
local_domains = ["example.org"]
check.zen = { type = "dnsbl", zone.env = "ZONE" }
rule = { when = 'check.zen.hit', action = "reject", reply = "554 5.7.1 {check.zen.text}" }
[milterd]
`, name+" A 127.0.0.2", name+` TXT "listed in `+name+`"`)
	result := explain.Play(t.Context(), s, explain.Case{
		Door:       door.Milter,
		Peer:       door.Peer{IP: netip.MustParseAddr("203.0.113.9")},
		Sender:     address.Parse("ann@example.net"),
		Recipients: []address.Address{address.Parse("bob@example.org")},
	})
	for _, shown := range []string{fmt.Sprint(result.DNS), fmt.Sprintf("%+v", *result.Recipients[0])} {
		if strings.Contains(shown, "k3y") || !strings.Contains(shown, "203.HIDDEN") {
			t.Errorf("it shows %s", shown)
		}
	}
}

func TestExplanationHidesTheAccessKeyOfADNSList(t *testing.T) {
	const key = "k3yk3yk3yk3yk3yk3yk3yk3yab"
	const name = "9.113.0.203." + key + ".zen.dq.spamhaus.net"
	const policy = `
local_domains = ["example.org"]
[milterd]
[check.zen]
type     = "dnsbl"
zone     = "` + key + `.zen.dq.spamhaus.net"
on_error = "defer"
[[rule]]
when   = 'check.zen.hit'
action = "reject"
reply  = "554 5.7.1 {check.zen.text}"
`
	for _, zone := range [][]string{{name + " SERVFAIL"}, {name + " A 127.0.0.2", name + ` TXT "listed in ` + name + `"`}} {
		result := explain.Play(t.Context(), policytest.Load(t, policy, zone...), explain.Case{
			Door:       door.Milter,
			Peer:       door.Peer{IP: netip.MustParseAddr("203.0.113.9")},
			Sender:     address.Parse("ann@example.net"),
			Recipients: []address.Address{address.Parse("bob@example.org")},
		})
		for _, shown := range []string{fmt.Sprint(result.DNS), fmt.Sprintf("%+v", *result.Recipients[0])} {
			if strings.Contains(shown, key) || !strings.Contains(shown, "HIDDEN.zen") {
				t.Errorf("%q shows %s", zone, shown)
			}
		}
	}
}
