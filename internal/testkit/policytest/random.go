package policytest

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"time"
)

// Random draws policies and mail from one small world, in which rules often
// apply and often get in each other's way. The same seed gives the same draws.
type Random struct {
	*rand.Rand
	// Outside lets rules reach outside the message: they count, greylist, ask the
	// checks scan (of the body) and each (of a recipient), and read the file
	// local.txt and the Redis hash kv. The policy must define those.
	Outside bool
	// Forwarding adds [forwarding], [srs] and mail to SRS addresses. The policy
	// must have RandomFiles beside it.
	Forwarding bool
	limits     int
}

// NewRandom returns the generator of a seed.
func NewRandom(seed uint64) *Random { return &Random{Rand: rand.New(rand.NewPCG(seed, 0))} }

// The hosts of Random's world. Only Insider may relay without a login.
const (
	Insider  = "192.0.2.1"
	Balancer = "192.0.2.2"
	Backup   = "192.0.2.3"
	Stranger = "203.0.113.5"
)

// RandomZone is the DNS of Random's world.
func RandomZone() []string {
	return []string{`good.example TXT "v=spf1 ip4:` + Stranger + ` -all"`, `bad.example TXT "v=spf1 -all"`,
		`_dmarc.bad.example TXT "v=DMARC1; p=reject"`}
}

// RandomFiles are the aliases and the SRS secret of Random's world.
func RandomFiles() map[string]string {
	return map[string]string{"secrets": "tops3cr3t\n", "aliases": "b: c, f@two.example\nf: f@other.example\nd@example.org a@two.example\ne@two.example e@other.example\n"}
}

// Returned is an SRS address that is valid on RandomDay. postsrsd has this hash.
const Returned = "SRS0=vmyz=2W=otherdomain.com=test@srs.example"

// RandomDay is the time in Random's world.
func RandomDay() time.Time { return time.Unix(1577836860, 0) }

// Unreturnable are SRS addresses that must lead nowhere: forged, expired, malformed,
// in another domain, and with a good hash on a route.
func Unreturnable() []string {
	return []string{
		"SRS0=vmyz=2W=other.example=test@srs.example",
		"SRS0=YCNh=ZA=other.example=test@srs.example",
		"SRS0==2W=other.example=test@srs.example",
		"SRS1=vmyz=other.example==test@srs.example",
		"SRS0=vmyz=2W=otherdomain.com=test@other.example",
		"SRS0=717B=2W=example.org=a%other.example@srs.example",
	}
}

func (r *Random) pick(choices ...string) string { return choices[r.IntN(len(choices))] }

// Policy is a policy in which mixed is as given.
func (r *Random) Policy(mixed string) string {
	var p strings.Builder
	second := "two.example"
	if r.Outside {
		second = "file:local.txt"
	}
	fmt.Fprintf(&p, `hostname = "mx.example.org"
local_domains = ["example.org", %q]
relay = { enabled = %t, networks = ["192.0.2.0/24", "127.0.0.1"] }
proxy = { networks = %q, on_missing = %q }
external_relay = [{ name = "mx2", networks = %q, cap = %q }]
message.mixed = %q
`, second, mixed == "notify" || r.IntN(3) > 0, Balancer, r.pick("defer", "continue"), Backup, r.pick("junk", "junk", "none"), mixed)
	if mixed == "divert" || r.IntN(2) == 0 {
		p.WriteString(`message.junk_to = "{local}+Junk@{domain}"` + "\n")
	}
	if r.Forwarding && r.IntN(3) > 0 {
		fmt.Fprintf(&p, "forwarding = { aliases = \"file:aliases\", junk = %q }\n", r.pick("hold", "hold", "discard", "send"))
	}
	if r.Forwarding {
		p.WriteString(`srs = { domain = "srs.example", secrets = "secrets" }` + "\n")
	}
	rules := r.rules(4)
	if r.Outside {
		p.WriteString(namedConditions)
		fmt.Fprintf(&p, "message.split_limit = %s\n", r.pick("9", "9", "1", "0"))
		if r.IntN(4) == 0 { // it may not stand below a rule that reads the recipient
			rules = `[{ action = "accept", when = 'spf.result == "pass"' },` + "\n" +
				`{ action = "replace_sender", with = "new@example.org" },` + rules[1:]
		}
	}
	fmt.Fprintf(&p, "rule = %s\nruleset.shared = %s\n", rules, r.rules(2))
	for _, match := range []string{"a@example.org", "b@", "example.org", "*"} {
		if r.IntN(3) > 0 {
			fmt.Fprintf(&p, "[[destination]]\nmatch = %q\nuse = %s\nrule = %s\n", match, r.pick("[]", `"shared"`), r.rules(2))
		}
	}
	fmt.Fprintf(&p, "[[source]]\nmatch = \"bad.example\"\nrule = %s\ndestination = [{ match = \"c@\", rule = %s }]\n", r.rules(1), r.rules(2))
	return p.String()
}

const namedConditions = `condition.forged = 'spf.result == "fail"'
condition.wanted = 'lookup("redis:kv", recipient.local) == "yes"'
condition.each = 'check.each.hit'
condition.suspect = 'condition.forged && !condition.wanted || dmarc.result == "fail" && check.scan.hit'
score.envelope = { forged = 2, each = 2, wanted = -1 }
score.all = { suspect = 1.5, each = 0.5, forged = 1 }
`

func (r *Random) rules(most int) string {
	var list strings.Builder
	for range r.IntN(most + 1) {
		list.WriteString("\n  { " + r.rule() + " },")
	}
	return "[" + list.String() + "\n]"
}

func (r *Random) rule() string {
	keys := []string{r.pick(
		`action = "accept"`, `action = "accept"`, `action = "reject"`, `action = "reject", reply = "554 No"`,
		`action = "reject", soft_reject = true`, `action = "defer"`, `action = "hold"`, `action = "discard"`,
		`action = "junk"`, `action = "log"`, `action = "header", header = "X-A: 1"`, `action = "header", header = "X-B: 2"`,
		`action = "replace_recipient", with = "z@other.example"`,
		`action = "replace_recipient", with = ["{local}@two.example", "e@two.example"], reroute = true`,
	)}
	if r.Outside && r.IntN(4) == 0 {
		keys[0] = r.statefulAction()
	}
	if r.IntN(2) == 0 {
		keys = append(keys, r.pick(`recipient = "a@"`, `recipient = ["b@", "c@"]`, `recipient = "other.example"`,
			`sender = "bad.example"`, `client = "`+Stranger+`"`, `login = "ann"`))
	}
	if r.Outside && r.IntN(2) == 0 {
		keys = append(keys, "when = '"+r.pick(`spf.result == "pass"`, `spf.result != "fail"`, `dmarc.result == "fail"`, `check.scan.hit`,
			`check.each.hit`, `!check.each.hit`, `lookup("redis:kv", recipient.local) == "yes"`, `lookup("redis:kv", sender.local) == ""`,
			`condition.forged`, `!condition.wanted`, `condition.suspect`, `score.envelope >= 2`, `score.all > 1`)+"'")
		if r.IntN(10) == 0 {
			keys = append(keys, `on_error = "ignore"`)
		}
	} else if r.Forwarding && r.IntN(6) == 0 {
		keys = append(keys, "when = '"+r.pick(`recipient.forwarded`, `!recipient.forwarded`)+"'")
	} else if r.IntN(5) > 0 {
		keys = append(keys, "when = '"+r.pick(`header("Subject") contains "x"`, `header("Subject") contains "y"`,
			`header("Subject") contains recipient.local`, `spf.result == "fail"`, `recipient.external`,
			`message.size > 100000`, `!client.trusted`)+"'")
	}
	if r.IntN(10) == 0 {
		keys = append(keys, "shadow = true")
	}
	return strings.Join(keys, ", ")
}

func (r *Random) statefulAction() string {
	if r.IntN(3) == 0 {
		return r.pick(`action = "greylist"`, `action = "list_add", list_add = { list = "redis:seen", value = "sender.address" }`)
	}
	r.limits++
	return fmt.Sprintf(`name = "limit %d", action = "limit", limit = { by = %s, max = %d, per = "1h", unit = %q }`, r.limits,
		r.pick(`[]`, `"client.ip"`, `"recipient.domain"`, `"header_from.domain"`), 1+r.IntN(3), r.pick("messages", "recipients", "recipients", "bytes"))
}

// Mail is an envelope and a header.
type Mail struct {
	Client, Login, Sender string
	Recipients            []string // as in SMTP, without the brackets
	Header                string   // lines that end in LF
}

// Mail draws a message with up to four different recipients.
func (r *Random) Mail() Mail {
	recipients := []string{"a@example.org", "b@example.org", "c@example.org", "d+t@example.org", "a@two.example",
		"a@other.example", "a%other.example@example.org", "postmaster"}
	if r.Forwarding {
		recipients = append(recipients, Returned, r.pick(Unreturnable()...))
	}
	r.Shuffle(len(recipients), func(i, j int) { recipients[i], recipients[j] = recipients[j], recipients[i] })
	return Mail{
		Client:     r.pick(Stranger, Stranger, Stranger, Insider, Balancer, Backup, Backup),
		Login:      r.pick("", "", "", "", "ann"),
		Sender:     r.pick("s@good.example", "s@bad.example", "s@example.org", ""),
		Recipients: recipients[:1+r.IntN(4)],
		Header: "Received: from a (a.example [" + r.pick(Stranger, Insider) + "]) by mx2 (Postfix)\n" +
			"Subject: " + r.pick("-", "x", "y", "xy", "ab", "xc") + "\n",
	}
}
