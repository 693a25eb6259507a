package acl_test

import (
	"testing"

	"github.com/postern/postern/acl"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/testkit/policytest"
	"github.com/postern/postern/internal/testkit/redistest"
)

const outside = "carl@other.example"

func TestGateTable(t *testing.T) {
	const peers = `
proxy = { networks = "10.0.20.1", on_missing = "continue" }
external_relay = [{ name = "mx2", networks = "198.51.100.20", logins = "mx2" }]
rule = [{ action = "accept" }]
`
	const (
		denied = "550 5.7.1 Relay access denied"
		login  = "530 5.7.0 Authentication required"
		relays = ""
	)
	const (
		byLogin  = `relay = { enabled = true, networks = ["10.0.0.0/8", "198.51.100.0/24"], allowed_sender_domains = "example.net" }`
		bySender = `relay = { enabled = true, require_auth = false, networks = "10.0.0.0/8", allowed_sender_domains = "example.net" }`
		bySPF    = `relay = { enabled = true, require_auth = false, require_spf = true, allowed_sender_domains = ["example.net", "slow.example"] }`
	)
	for _, c := range []struct {
		name, relay string
		mail
		want string
	}{
		{"off by default", "", mail{login: "ann"}, denied},
		{"an external relay", byLogin, mail{client: "198.51.100.20"}, denied},
		{"an external relay that logs in", byLogin, mail{login: "MX2"}, denied},
		{"a login", byLogin, mail{login: "ann"}, relays},
		{"a login through a proxy", byLogin, mail{client: "10.0.20.1", login: "ann"}, relays},
		{"our network", byLogin, mail{client: "10.1.2.3"}, relays},
		{"our network, IPv4-mapped", byLogin, mail{client: "::ffff:10.1.2.3"}, relays},
		{"a proxy in our network", byLogin, mail{client: "10.0.20.1"}, login},
		{"a stranger with an allowed sender", byLogin, mail{}, login},
		{"no address at all", byLogin, mail{client: "unknown"}, login},
		{"an allowed sender", bySender, mail{from: "ann@Example.NET."}, relays},
		{"an allowed sender through a proxy", bySender, mail{client: "10.0.20.1"}, denied},
		{"another sender", bySender, mail{from: "ann@sub.example.net"}, denied},
		{"an allowed domain in the local part", bySender, mail{from: `"a@example.net"@evil.example`}, denied},
		{"the null sender", bySender, mail{from: "<>", helo: "example.net"}, denied},
		{"SPF passes", bySPF, mail{}, relays},
		{"SPF fails", bySPF, mail{client: "192.0.2.1"}, denied},
		{"SPF is unknown", bySPF, mail{from: "a@slow.example"}, "451 4.4.3 Temporary DNS failure while checking the sender, try again later"},
		{"shadow and soft_reject", "shadow = true\nsoft_reject = true\n" + byLogin, mail{}, login},
	} {
		p := policy(t, c.relay+peers, `example.net TXT "v=spf1 ip4:203.0.113.5 -all"`, "slow.example TIMEOUT")
		for _, c.door = range []door.Kind{door.Milter, door.Postfix, door.Exim, door.EximPRDR} {
			c.to = outside
			v := c.send(p).atRcpt[0]
			equal(t, c.name, v.Reply.String(), c.want)
			equal(t, c.name+" may relay", v.MayRelay, c.want == relays)
		}
	}
}

func TestWhatIsLocal(t *testing.T) {
	p := policy(t, `relay.enabled = true`)
	for to, local := range map[string]bool{
		"<bob@example.org>": true, "<Bob@EXAMPLE.org.>": true, "<postmaster>": true, "<PostMaster>": true,
		"<bob>": false, "<>": false, "<bob@sub.example.org>": false, "<bob@[127.0.0.1]>": false,
		"<x%other.example@example.org>": false, "<other.example!x@example.org>": false, "<x@other.example@>": false,
		`<"x@other.example"@example.org>`: false, "<x@other.example@example.org>": false,
		"<x+a%other.example@example.org>": false, `<"a@example.org"@example.net>`: false,
	} {
		v := mail{to: to}.send(p).atRcpt[0]
		if v.Reply.Refuses() == local || v.MayRelay {
			t.Errorf("%s: got %q, may relay: %v; local is %v", to, v.Reply, v.MayRelay, local)
		}
	}
}

func TestOnlyAnOutsideRecipientThatNoRuleRefusesMayRelay(t *testing.T) {
	p := policy(t, `
relay.enabled = true
rule = [{ recipient = "bad.example", action = "reject" }]`)
	r := mail{login: "ann", to: "bob a@bad.example " + outside}.send(p)
	for i, want := range []bool{false, false, true} {
		equal(t, r.atRcpt[i].Recipient.String(), r.atRcpt[i].MayRelay, want)
	}
}

func TestBalancerReportedAsTheClient(t *testing.T) {
	const rules = `
relay = { enabled = true, networks = "10.0.0.0/8" }
rule = [
  { client = "10.0.0.0/8", action = "reject" },
  { name = "rate", action = "limit", limit = { by = "client.ip", max = 1, per = "1h" } },
  { action = "header", header = "X-Client: {client.ip}/{client.name}/{client.trusted}/{peer.ip}" },
]
proxy.networks = "10.0.20.1"
`
	balancer := mail{client: "10.0.20.1", name: "lb.example.org", to: "bob " + outside}
	r := balancer.send(policy(t, rules))
	equal(t, "by default", r.String(), "451! 451!")
	equal(t, "its reply", r.atRcpt[0].Reply.String(), "451 4.3.5 Server configuration problem: no PROXY header from the load balancer")

	unknown := story{balancer, "accept 530! [X-Client: //false/10.0.20.1]"}
	tell(t, policy(t, rules+`proxy.on_missing = "continue"`), unknown, unknown)
}

func TestUnreadListDefersOnlyWhatItCouldChange(t *testing.T) {
	redis := redistest.Start(t)
	redis.Kill()
	load := func(text string) *acl.Policy {
		return policytest.Compile(t, `hostname = "mx.example.org"
redis.url = "`+redis.URL()+`"
external_relay = [{ name = "mx2", networks = "`+backup+`" }]
`+text)
	}
	const domains = `local_domains = ["example.org", "redis:domains"]` + "\n"
	const to = "bob " + outside
	tell(t, load(domains+`relay = { enabled = true, require_auth = false, allowed_sender_domains = "example.net" }`),
		story{mail{to: to, from: "a@stranger.example"}, "accept 451!"},
		story{mail{to: to}, "accept 451!"}, // or it would pass the rules for incoming mail
		story{mail{to: to, client: backup}, "accept 451!"},
		story{mail{to: to, login: "ann"}, "accept accept"},
	)
	tell(t, load(domains), story{mail{to: to, login: "ann"}, "accept 451!"})
	tell(t, load(domains+`relay.enabled = true
destination = [{ match = "*", rule = [{ when = "recipient.external", action = "reject" }] }]`),
		story{mail{to: to, login: "ann"}, "accept 451!"})
	tell(t, load(`local_domains = "example.org"
relay = { enabled = true, require_auth = false, allowed_sender_domains = ["example.net", "redis:senders"] }`),
		story{mail{to: to}, "accept accept"},
		story{mail{to: to, from: "a@stranger.example"}, "accept 451!"},
	)
}

func TestMailboxOfABareName(t *testing.T) {
	const two = `local_domains = ["two.example", "mx.example.org", "example.org"]` + "\n"
	for _, c := range []struct{ policy, login, name, want string }{
		{`local_domains = "example.org"`, "", "root", "root@example.org"},
		{`local_domains = "two.example"`, "", "root", "root@two.example"},
		{`local_domains = []`, "", "root", "root"},
		{two, "", "root", "root@example.org"},
		{two, "", "postmaster", "postmaster"},
		{two, "", "other.example!x", "other.example!x"},
		{two, "", `"host::x"`, "host::x"},
		{two, "", "<>", ""},
		{two + `rule = [{ recipient = "bob@", action = "reject" }]`, "", "bob", "bob@example.org"},
		{two + `rule = [{ recipient = "bob@two.example", action = "reject" }]`, "", "root", "root@example.org"},
		{two + `rule = [{ recipient = "bob@two.example", action = "reject" }]`, "", "bob", "bob"},
		{two + `rule = [{ recipient = "bob@two.example", action = "reject" }]`, "ann", "bob", "bob@example.org"},
		{two + `rule = [{ when = 'recipient.domain == "two.example"', action = "reject" }]`, "", "bob", "bob"},
		{two + `destination = [{ match = "two.example", rule = [{ action = "hold" }] }]`, "", "bob", "bob"},
		{`local_domains = ["example.org", ".example.org"]`, "", "bob", "bob@example.org"},
		{`local_domains = ["example.org", ".example.org"]
destination = [{ match = "a.example.org", rule = [{ action = "hold" }] }]`, "", "bob", "bob"},
	} {
		p := policytest.Compile(t, "hostname = \"mx.example.org\"\n"+c.policy)
		got := p.Begin(mail{login: c.login}.envelope()).Mailbox(address.Parse(c.name))
		equal(t, c.name+" under "+c.policy, got.String(), c.want)
	}
}
