package acl_test

import (
	"strings"
	"testing"

	"github.com/postern/postern/internal/policy/door"
)

const backup = "198.51.100.20"

// via is mail from the backup MX, whose Received headers name these hosts from the top.
func via(to string, hops ...string) mail {
	var header strings.Builder
	for _, hop := range hops {
		header.WriteString("Received: from helo.example (" + hop + ") by mx2.example.org (Postfix) with ESMTP id 1; Mon, 1 Jan 2024 00:00:00 +0000\n")
	}
	return mail{client: backup, to: to, header: header.String() + "From: ann@example.net"}
}

func TestOriginalClient(t *testing.T) {
	const show = `
rule = [{ action = "header", header = "X: {client.ip} {client.name} {client.helo} {peer.relay}" }]
proxy.networks = "10.0.20.1"
`
	const (
		first  = "first.example [203.0.113.9]"
		forged = "forged.example [192.0.2.1]"
		found  = "accept [X: 203.0.113.9 first.example helo.example mx2]"
	)
	stranger := via("", forged)
	stranger.client = "203.0.113.5"
	byName, byLogin := via("", first), via("", first)
	byName.client, byName.name = "192.0.2.7", "out.relay.example"
	byLogin.client, byLogin.login = "192.0.2.7", "relay"
	tell(t, policy(t, show+`external_relay = [{ name = "mx2", networks = "198.51.100.0/24", names = ".relay.example", logins = "relay" }]`),
		story{via("", first, forged), found},
		story{via("", "a.example [198.51.100.1]", "in.relay.example [192.0.2.8]", first, forged), found},
		story{byName, found},
		story{byLogin, found},
		story{via(""), "accept [X: mx2]"},
		story{via("", "lb.example [10.0.20.1]", forged), "accept [X: mx2]"},
		story{stranger, "accept [X: 203.0.113.5 out.example.net]"},
	)
	tell(t, policy(t, show+`external_relay = [{ name = "mx2", networks = "`+backup+`", hops = 2 }]`),
		story{via("", "localhost [127.0.0.1]", first, forged), found})
}

func TestCap(t *testing.T) {
	const rules = `
rule = [
  { name = "rate", action = "limit", limit = { by = [], max = 1, per = "1h" } },
  { action = "greylist" },
  { client = "203.0.113.9", action = "reject" },
  { recipient = "later@", action = "defer" },
  { recipient = "trap@", action = "discard" },
  { recipient = "held@", action = "hold" },
  { recipient = "alias@", action = "replace_recipient", with = "bob@example.org" },
]
[[external_relay]]
name = "mx2"
networks = "` + backup + `"
`
	const good, listed = "a.example [192.0.2.1]", "b.example [203.0.113.9]"
	tell(t, policy(t, junkTo+rules),
		story{via("bob later trap "+outside, good), "accept junk>later+Junk junk>trap+Junk 550!"},
		story{via("bob alias", listed), "junk>bob+Junk junk>bob+Junk [X-Spam-Flag: YES]"},
		story{via("bob held", good), "accept 452!"},
	)
	tell(t, policy(t, rules),
		story{via("bob carl", listed), "junk junk [X-Spam-Flag: YES]"},
		story{via("bob later", good), "accept 452!"},
		story{via("later trap", good), "junk junk [X-Spam-Flag: YES]"},
		story{mail{door: door.Postfix, client: backup, to: "later"}, "junk [X-Spam-Flag: YES]"},
	)
	tell(t, policy(t, rules+`cap = "none"`),
		story{via("bob", listed), "550"},
		story{via("later bob", good), "451 452!"},
	)
}

func TestWhatNoRetryCuresIsJunkedUnderTheCap(t *testing.T) {
	p := policy(t, junkTo+`
external_relay = [{ name = "mx2", networks = "`+backup+`" }]
rule = [{ when = 'int(header("X-Score")) > 5', action = "reject" }]`)
	tell(t, p, story{mail{}, "hold"}, story{via("bob"), "junk>bob+Junk [X-Spam-Flag: YES]"})
}

func TestMessagesPastOurLimits(t *testing.T) {
	p := policy(t, junkTo+`
message.max_size = "20KB"
external_relay = [{ name = "mx2", networks = "`+backup+`" }]`)
	large := func(c *door.Content) { c.Size = 20<<10 + 1 }
	tell(t, p,
		story{mail{content: large}, "552"},
		story{mail{content: large, client: backup}, "junk>bob+Junk [X-Spam-Flag: YES]"},
		story{mail{header: strings.Repeat("Received: by a\n", 100) + "X: y"}, "accept"},
		story{mail{header: strings.Repeat("Received: by a\n", 101) + "X: y"}, "554"},
	)
}

func TestLocalMailIsNeverGatedRefusedOrCounted(t *testing.T) {
	p := policy(t, `rule = [
  { name = "rate", action = "limit", limit = { by = [], max = 1, per = "1h" } },
  { action = "reject" },
  { recipient = "bob@", when = "client.trusted", action = "header", header = "X: y" },
]`)
	local := story{mail{door: door.LocalMilter, to: "bob " + outside}, "accept accept [X: y]"}
	tell(t, p, local, local)
}
