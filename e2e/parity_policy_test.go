package e2e_test

// The other clients of the parity table.
const (
	gatewayIP   = "127.0.30.1" // an external relay under the cap
	inlineIP    = "127.0.30.2" // one that can refuse in line
	balancerIP  = "127.0.30.3"
	blockedIP   = "127.0.30.4"
	namedIP     = "127.0.30.5"
	misnamedIP  = "127.0.30.6" // its PTR record is not confirmed
	dnsListedIP = "127.0.30.7"
)

// parityNames are the forward-confirmed names.
var parityNames = map[string]string{namedIP: "pool-5.dynamic.example"}

func parityZone() []string {
	return append(ptrRecords(namedIP, parityNames[namedIP]),
		"6.30.0.127.in-addr.arpa PTR pool-5.dynamic.example",
		"7.30.0.127.list.example A 127.0.0.2",
		`verified.example TXT "v=spf1 ip4:`+strangerIP+` -all"`,
		`forged.example TXT "v=spf1 -all"`,
		"broken.example SERVFAIL")
}

// parityPolicy is the table's policy, with more lines for [relay] and [message].
func parityPolicy(relay, message string) string {
	return `
hostname      = "mx.example.org"
local_domains = ["example.org"]

external_relay = [
  { name = "gateway", networks = "` + gatewayIP + `" },
  { name = "inline", networks = "` + inlineIP + `", cap = "none" },
]

rule = [
  { name = "new sender", sender = "old@", action = "replace_sender", with = "new@example.net" },
  { name = "postmaster", recipient = "postmaster@", action = "accept" },
  { name = "client", client = "` + blockedIP + `", action = "reject", reply = "554 5.7.1 {client.ip} is blocked" },
  { name = "helo", helo = "bad.example", action = "reject" },
  { name = "name", when = 'client.name endsWith ".dynamic.example"', action = "reject" },
  { name = "dns list", when = 'check.list.hit', action = "reject" },
  { name = "spf", sender = ["forged.example", "broken.example"], when = 'spf.result == "fail"', action = "reject" },
  { name = "no bounces", sender = "<>", recipient = "noreply@", action = "reject" },
  { name = "tls", recipient = "secure@", when = '!client.tls', action = "defer" },
  { name = "staff", recipient = "staff@", when = 'client.login != "ann@example.org"', action = "reject" },

  { name = "reject", recipient = "reject@", action = "reject" },
  { name = "odd text", recipient = "odd@", action = "reject", reply = '550 5.7.1 100% "sure": $domain \n %s' },
  { name = "defer", recipient = "defer@", action = "defer" },
  { name = "soft", recipient = "soft@", action = "reject", soft_reject = true },
  { name = "shadow", recipient = "shadow@", action = "reject", shadow = true },
  { name = "hold", recipient = "hold@", action = "hold" },
  { name = "discard", recipient = "void@", action = "discard" },
  { name = "junk", recipient = "junk@", action = "junk" },
  { name = "header", recipient = ["tag@", "tag2@"], action = "header", header = "X-Tag: {client.ip}" },
  { name = "log", recipient = "log@", action = "log" },
  { name = "limit", sender = "bulk@", action = "limit", limit = { by = "sender.address", max = 2, per = "1h", unit = "recipients" } },
  { name = "greylist", recipient = "grey@", action = "greylist" },
  { name = "alias", recipient = "team@", action = "replace_recipient", with = ["ann@example.org", "bob@example.org"] },
  { name = "secret", sender = "leaky@", action = "remove_header", header = "X-Secret" },
]

[relay]
networks = ["127.0.0.1", "127.0.10.0/24", "` + gatewayIP + `", "` + balancerIP + `"]
` + relay + `

[message]
` + message + `

[proxy]
networks = "` + balancerIP + `"

[submit]
server = "INBOX"

[check.list]
type = "dnsbl"
zone = "list.example"

[ruleset]
small = [{ name = "small", when = 'message.size > 5000', action = "reject", reply = "552 5.3.4 Too large" }]
strict = [{ name = "strict", when = 'header("X-Kind") == "spam"', action = "reject" }]

[[source]]
match = "blocked.example"
rule  = [{ name = "blocked domain", action = "reject" }]

[[source]]
match = "friend@blocked.example"

[[source]]
match       = ".partner.example"
destination = [{ match = "sales@", rule = [{ name = "no sales", action = "defer" }] }]

[[destination]]
match = "small@example.org"
use   = "small"

[[destination]]
match = ["strict@example.org", "strict2@example.org"]
use   = "strict"

[[destination]]
match = "unsure@example.org"
rule  = [{ name = "unsure", when = 'header("X-Kind") == "spam"', action = "defer" }]

[[destination]]
match = "filed@example.org"
rule  = [{ name = "filed", when = 'header("X-Kind") == "spam"', action = "junk" }]

[[destination]]
match = "closed@example.org"
rule  = [
  { name = "password", when = 'header("X-Kind") == "grüße"', action = "accept" },
  { name = "closed", action = "reject" },
]
`
}
