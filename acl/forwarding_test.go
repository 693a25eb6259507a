package acl_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/acl"
	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/testkit/policytest"
)

const (
	withAliases = `forwarding.aliases = "file:aliases"` + "\n"
	tableDown   = `forwarding.aliases = ["file:aliases", "sqlite:down.cf"]` + "\n"
	withSRS     = `srs = { domain = "srs.example", secrets = "secrets" }` + "\n"
	junkSpam    = `rule = [{ name = "spam", ` + whenSpam + `, action = "junk" }]` + "\n"
	junkFolder  = `message.junk_to = "{local}+Junk@{domain}"` + "\n"
	ownAliases  = `
[[destination]]
match = "example.org"
rule = [
  { action = "replace_recipient", with = { "own@example.org" = "o@other.example", "pair@example.org" = "bob@example.org, o@other.example" } },
  { action = "replace_recipient", recipient = "via@", with = "own@example.org", reroute = true },
  { action = "replace_recipient", recipient = "late@", when = 'header("Subject") == "away"', with = "sales@example.org" },
]
`
	// The sender of the SRS address policytest.Returned.
	firstSender = "test@otherdomain.com"
)

func forwardingPolicy(t *testing.T, text string) *acl.Policy {
	t.Helper()
	return forwardingPolicyAfter(t, 0, text)
}

func forwardingPolicyAfter(t *testing.T, days int, text string) *acl.Policy {
	t.Helper()
	s := policytest.LoadWith(t, site+text, map[string]string{
		"secrets": "tops3cr3t\n",
		"aliases": "sales@example.org x@other.example\nteam: bob, y@other.example\ninfo: bob\nsafe@example.org s@other.example\nsafe+junk@example.org bob\n",
		"down.cf": "dbpath = missing.db\nquery = SELECT goto FROM alias WHERE address = '%s'\n",
	}, setup.Options{})
	s.Services.Now = func() time.Time { return policytest.RandomDay().UTC().AddDate(0, 0, days) }
	return s.Policy.With(s.Services)
}

func TestRecipientForwardedSeesAliasesAboveAndBelow(t *testing.T) {
	p := forwardingPolicy(t, withAliases+withSRS+`relay.enabled = true
rule = [{ when = "recipient.forwarded", action = "reject" }]`+ownAliases)
	for to, want := range map[string]string{
		"bob": "accept", "info": "accept", "late": "accept", outside: "accept",
		"sales": "550", "team": "550", "own": "550", "pair": "550", "via": "550", policytest.Returned: "550",
	} {
		tell(t, p, story{mail{to: to, login: "ann"}, want})
	}
	tell(t, p, story{mail{to: "late", header: "Subject: away"}, "550"})
	tell(t, forwardingPolicy(t, withAliases+`rule = [{ when = "recipient.forwarded", action = "reject" }]`), story{mail{to: "sales bob"}, "550! accept"})
}

func TestForwardedJunk(t *testing.T) {
	const flag = " [X-Spam-Flag: YES]"
	junk := func(to string) mail { return mail{to: to, header: spam} }
	tell(t, forwardingPolicy(t, junkSpam+ownAliases), story{junk("own"), "junk>o@other.example" + flag})
	tell(t, forwardingPolicy(t, withAliases+`forwarding.junk = "send"`+"\n"+junkSpam), story{junk("sales"), "junk" + flag})
	tell(t, forwardingPolicy(t, withAliases+"relay.enabled = true\n"+junkSpam+junkFolder),
		story{junk("sales"), "hold>sales+Junk" + flag},
		story{junk("team"), "hold>team+Junk" + flag},
		story{junk("info"), "junk>info+Junk" + flag},
		story{junk("safe"), "junk>safe+Junk" + flag},
		story{junk("bob sales"), "junk>bob+Junk 452!" + flag},
		story{mail{to: "sales team"}, "accept accept"},
		story{mail{to: outside, login: "ann", header: spam}, "junk" + flag},
	)
	discard := withAliases + `forwarding.junk = "discard"` + "\n" + junkSpam + junkFolder
	tell(t, forwardingPolicy(t, discard),
		story{junk("sales"), "discard"},
		story{junk("bob sales"), "junk>bob+Junk discard" + flag},
		story{junk("team"), "hold>team+Junk" + flag},
	)
	tell(t, forwardingPolicy(t, discard+ownAliases), story{junk("pair"), "junk>bob+Junk" + flag}, story{junk("via"), "discard"})
}

func TestForwardedJunkHoldsNoOneElsesCopy(t *testing.T) {
	p := forwardingPolicy(t, withAliases+junkSpam+`message.mixed = "retry"`)
	both := mail{to: "bob sales", header: spam}
	tell(t, p,
		story{mail{to: "bob sales"}, "accept accept"},
		story{both, "451 451"},
		story{both, "junk 452! [X-Spam-Flag: YES]"},
		story{mail{to: "sales", header: spam}, "hold [X-Spam-Flag: YES]"},
	)
}

func TestARefusedCopyIsNotDivertedOffTheSite(t *testing.T) {
	p := forwardingPolicy(t, withAliases+junkFolder+`message.mixed = "divert"
rule = [{ recipient = ["sales@", "info@"], `+whenSpam+`, action = "reject" }]`)
	tell(t, p,
		story{mail{to: "bob info", header: spam}, "accept divert>info+Junk"},
		story{mail{to: "bob sales", header: spam}, "accept 452!"},
		story{mail{to: "sales", header: spam}, "550"},
	)
}

func TestOnlyForwardedMailGetsANewSender(t *testing.T) {
	const wrapped = policytest.Returned
	p := forwardingPolicy(t, withAliases+withSRS+`relay.enabled = true
rule = [{ recipient = "team@", action = "discard" }]
source = [{ match = "app@example.net", rule = [{ action = "replace_sender", with = "app@example.org" }] }]`+ownAliases)
	for _, c := range []struct {
		mail
		want string
	}{
		{mail{to: "sales"}, wrapped},
		{mail{to: "bob own"}, wrapped},
		{mail{to: "via", door: door.Exim}, wrapped},
		{mail{to: "sales", door: door.LocalMilter}, wrapped},
		{mail{to: wrapped}, "<nil>"},
		{mail{to: "sales " + wrapped}, "<nil>"},
		{mail{to: "bob info"}, "<nil>"},
		{mail{to: "bob team"}, "<nil>"},
		{mail{to: outside, login: "ann"}, "<nil>"},
		{mail{to: "sales", from: "<>"}, "<nil>"},
		{mail{to: "sales", from: "ann@example.org"}, "<nil>"},
		{mail{to: "sales", from: wrapped}, "<nil>"},
		{mail{to: "sales", from: "a%b@example.net"}, "<nil>"},
		{mail{to: "sales", from: "app@example.net"}, "app@example.org"},
	} {
		c.from = or(c.from, firstSender)
		r := c.send(p)
		equal(t, fmt.Sprintf("%+v: %s", c.mail, r), fmt.Sprint(r.Sender, r.Reply), c.want+" ")
	}
}

func TestABounceGoesBackToTheFirstSender(t *testing.T) {
	const catchAll = `rule = [{ action = "replace_recipient", with = "bob@example.org" }]`
	for _, kind := range everyDoor {
		bounce := mail{door: kind, from: "<>", to: policytest.Returned}
		tell(t, forwardingPolicyAfter(t, 21, withSRS+catchAll), story{bounce, "accept>" + firstSender})
		tell(t, forwardingPolicyAfter(t, 22, withSRS+catchAll), story{bounce, "550!"})
		tell(t, forwardingPolicy(t, ""), story{bounce, "550!"})
		bounce.to = strings.Join(policytest.Unreturnable(), " ") + " postmaster@srs.example"
		tell(t, forwardingPolicy(t, withSRS), story{bounce, "550! 550! 550! 550! 550! 550! 550!"})
	}
}

func TestABackupIsNotMadeToBounceABadSRSAddress(t *testing.T) {
	const (
		forged   = "SRS0=vmyz=2W=other.example=test@example.org"
		expired  = "SRS0=YCNh=ZA=other.example=test@example.org"
		ownSRS   = `srs = { domain = "example.org", secrets = "secrets" }` + "\nrelay.enabled = true\n"
		capped   = `external_relay = [{ name = "mx2", networks = "` + backup + `" }]` + "\n"
		catchAll = `rule = [{ action = "replace_recipient", recipient = "example.org", with = "o@other.example" }]`
	)
	for _, kind := range everyDoor {
		relayed := func(to string) mail { return mail{door: kind, client: backup, to: to} }
		tell(t, forwardingPolicy(t, ownSRS+capped+junkFolder),
			story{relayed(forged + " " + expired), "hold hold"},
			story{relayed("bob " + forged), "accept 452!"},
			story{relayed(forged + " bob"), "hold 452!"},
			story{relayed("SRS0=717B=2W=example.org=a%other.example@example.org"), "550!"},
			story{mail{door: kind, to: forged}, "550!"},
		)
		tell(t, forwardingPolicy(t, withSRS+capped), story{relayed(policytest.Unreturnable()[0]), "550!"})
		tell(t, forwardingPolicy(t, ownSRS+strings.Replace(capped, " }", `, cap = "none" }`, 1)), story{relayed(forged), "550!"})
		r := relayed(forged).send(forwardingPolicy(t, ownSRS+capped+catchAll))
		equal(t, "with a catch-all", fmt.Sprintf("%s %t %t", r, r.atRcpt[0].MayRelay, r.Hold != ""), "hold false true")
	}
	both := mail{client: backup, to: "bob " + forged}
	tell(t, forwardingPolicy(t, ownSRS+capped+`message.mixed = "retry"`), story{both, "451 451"}, story{both, "accept 452!"})
}

func TestAnAliasTableThatIsDownDefersOnlyWhatItCouldChange(t *testing.T) {
	tell(t, forwardingPolicy(t, tableDown+junkSpam),
		story{mail{to: "bob"}, "accept"},
		story{mail{to: "bob", header: spam}, "451"},
		story{mail{to: "sales", header: spam}, "hold [X-Spam-Flag: YES]"},
	)
	tell(t, forwardingPolicy(t, tableDown+withSRS+"relay.enabled = true"),
		story{mail{to: "sales bob"}, "accept 451!"},
		story{mail{to: "bob", from: "<>"}, "accept"},
		story{mail{to: "bob", from: "ann@example.org"}, "accept"},
		story{mail{to: outside, login: "ann"}, "accept"},
	)
}
