package policyd

import (
	"fmt"
	"strings"
	"sync"
	"testing"

	"github.com/postern/postern/internal/testkit/policytest"
)

const postfixRules = `
[[rule]]
name = "blocked"
sender = "spam.example"
action = "reject"
[[rule]]
name = "void"
recipient = "void@"
action = "discard"
[[rule]]
sender = "tagged@"
action = "header"
header = "X-One: 1"
[[rule]]
sender = "tagged@"
action = "header"
header = "X-Two: 2"
[[rule]]
name = "suspect"
sender = ["tagged@", "suspect@"]
action = "hold"
[[rule]]
name = "small"
recipient = "small@"
when = "message.size > 100"
action = "reject"
[[rule]]
name = "large"
recipient = "large@"
when = "message.size > 100"
action = "hold"
[[rule]]
recipient = "late@"
when = "message.size > 100"
action = "junk"
[[rule]]
name = "one recipient"
sender = "limited@"
action = "limit"
limit = { by = "sender.address", max = 1, per = "1h", unit = "recipients" }
[[rule]]
name = "one connection"
sender = "connecting@"
action = "limit"
limit = { by = "client.ip", max = 1, per = "1h", unit = "connections" }
`

// play runs lines of "STAGE attributes => action". "with attributes" applies to
// the lines below it, and "reconnect" and "restart" do as they say.
func play(t *testing.T, d *daemon, script string) *daemon {
	t.Helper()
	m, with := d.dial(), ""
	for line := range strings.Lines(strings.TrimSpace(script)) {
		first, rest, _ := strings.Cut(strings.TrimSpace(line), " ")
		switch first {
		case "with":
			with = rest
		case "restart":
			d = startOn(t, d.policy.Load())
			fallthrough
		case "reconnect":
			m = d.dial()
		default:
			attributes, action, _ := strings.Cut(rest, "=> ")
			t.Log(strings.TrimSpace(line))
			m.send(postfixAsks(stage(first), with+" "+attributes)).expect(action)
		}
	}
	return d
}

func TestPostfix(t *testing.T) {
	for name, script := range map[string]string{
		"only a recipient that may relay gets OK": `
			RCPT recipient=a@other.example sasl_username=ann => OK
			RCPT recipient=a@example.org sasl_username=ann => DUNNO
			RCPT recipient=a@other.example => 530 5.7.0 Authentication required
			RCPT recipient=a@other.example client_address=::ffff:192.0.2.1 => OK
			RCPT recipient=a@other.example client_address=unknown => 530
			RCPT recipient=a@other.example@example.org => 530
			RCPT recipient= => 530
			RCPT recipient=a@other.example sasl_username=ann sender=a@spam.example => 550 5.7.1 Rejected by policy: blocked`,
		"other states have no effect": `
			with sasl_username=ann sender=limited@example.org recipient=a@other.example
			VRFY recipient=b@other.example => DUNNO
			CONNECT => DUNNO
			EHLO => DUNNO
			MAIL => DUNNO
			ETRN => DUNNO
			RCPT => OK
			DATA recipient_count=1 => DUNNO
			END-OF-MESSAGE recipient_count=1 => DUNNO`,
		"a request that is sent twice counts once": `
			with sender=limited@example.net queue_id=
			RCPT recipient=a@example.org => DUNNO
			reconnect
			RCPT recipient=a@example.org => DUNNO
			RCPT recipient=b@example.org queue_id=Q1 => 450`,
		"a request with no instance stands alone": `
			with instance=
			RCPT recipient=small@example.org => DUNNO
			RCPT recipient=a@example.org => DUNNO`,
		"messages may take turns on a connection": `
			RCPT recipient=small@example.org => DUNNO
			RCPT recipient=a@example.org instance=2 => DUNNO
			RCPT recipient=a@example.org => 452 4.5.3
			RCPT recipient=a@example.org server_address=192.0.2.25 => DUNNO`,
		"a connection counts once": `
			with sender=connecting@example.net recipient=a@example.org
			RCPT => DUNNO
			RCPT instance=2 => DUNNO
			RCPT instance=3 client_port=4712 => 450`,
		"a hold and each header have a call": `
			with sender=tagged@example.net recipient=a@example.org recipient_count=1
			RCPT => DUNNO
			DATA policy_context=1 => HOLD Held by policy: suspect
			DATA policy_context=2 => PREPEND X-One: 1
			reconnect
			DATA policy_context=2 => PREPEND X-One: 1
			DATA policy_context=3 => PREPEND X-Two: 2
			DATA policy_context=4 => DUNNO
			END-OF-MESSAGE => DUNNO`,
		"the size decides at the end": `
			RCPT recipient=small@example.org size=5 => DUNNO
			DATA recipient_count=1 recipient=small@example.org size=5 => DUNNO
			END-OF-MESSAGE recipient_count=1 recipient=small@example.org size=101 => 550
			END-OF-MESSAGE recipient_count=1 recipient=small@example.org size=101 => 550
			with instance=2 recipient=large@example.org
			RCPT => DUNNO
			DATA recipient_count=1 size=500 => DUNNO
			END-OF-MESSAGE recipient_count=1 size=101 => HOLD`,
		"no recipient joins after DATA": `
			RCPT recipient=a@example.org => DUNNO
			DATA recipient_count=1 => DUNNO
			RCPT recipient=b@example.org => 452`,
		"an unknown user splits no one off and uses no quota": `
			with sender=limited@example.net queue_id=
			RCPT recipient=small@example.org => DUNNO
			RCPT recipient=a@example.org => DUNNO
			END-OF-MESSAGE queue_id=Q1 recipient_count=1 recipient=a@example.org size=101 => DUNNO`,
		"an unknown user refuses no one's message": `
			with sasl_username=ann
			RCPT recipient=a@example.org => DUNNO
			RCPT recipient=small@example.org => DUNNO
			END-OF-MESSAGE recipient_count=1 recipient=a@example.org size=101 => DUNNO`,
		"a Postfix that never has a queue id": `
			with queue_id=
			RCPT recipient=small@example.org => DUNNO
			RCPT recipient=a@example.org => DUNNO
			DATA recipient_count=2 => 451
			with queue_id= instance=2
			RCPT recipient=small@example.org => DUNNO
			RCPT recipient=a@example.org => 452`,
		"after a restart, one recipient is judged anew": `
			END-OF-MESSAGE recipient_count=1 recipient=small@example.org size=101 => 550
			DATA instance=2 recipient_count=1 recipient=void@example.org => DISCARD Discarded by policy: void
			DATA instance=3 recipient_count=1 recipient=a@other.example => 530`,
		"after a restart, several are deferred": `
			RCPT recipient=small@example.org queue_id= => DUNNO
			restart
			RCPT recipient=a@example.org => DUNNO
			DATA recipient_count=2 => 451
			DATA recipient_count=2 => 451
			END-OF-MESSAGE instance=2 recipient_count=2 => 451
			END-OF-MESSAGE instance=3 => 451`,
		"postmaster, whom Postfix does not ask about": `
			DATA recipient_count=1 recipient=postmaster => DUNNO
			with instance=2
			RCPT recipient=void@example.org queue_id= => DUNNO
			DATA recipient_count=2 => HOLD
			END-OF-MESSAGE recipient_count=2 => DUNNO`,
		"postmaster first looks like a restart, but only once": `
			RCPT recipient=a@example.org => DUNNO
			DATA recipient_count=2 => 451
			with instance=2 client_address=203.0.113.6
			RCPT recipient=a@example.org => DUNNO
			DATA recipient_count=2 => DUNNO`,
		"postmaster twice escapes no rule": `
			with sender=suspect@example.net recipient_count=2
			DATA => 451
			DATA instance=2 => HOLD`,
	} {
		t.Run(name, func(t *testing.T) { play(t, start(t, postfixRules), script) })
	}
}

func TestHeaderThatCannotBeAddedIsLogged(t *testing.T) {
	d := play(t, start(t, postfixRules), `
		with sender=tagged@example.net recipient=a@example.org recipient_count=1
		RCPT => DUNNO
		DATA policy_context=1 => HOLD
		DATA policy_context=2 => PREPEND X-One
		END-OF-MESSAGE => DUNNO
		with instance=2 recipient=late@example.org recipient_count=1
		RCPT => DUNNO
		DATA => DUNNO
		END-OF-MESSAGE size=101 => DUNNO`)
	d.expectLogged("header=X-Two", 1)
	d.expectLogged("header=X-Spam-Flag", 1)
	d.expectLogged("\n", 2)
}

const withMilter = "\n[milterd]\nlisten = \"inet:127.0.0.1:10041\"\n"

func TestWithTheMilter(t *testing.T) {
	play(t, start(t, postfixRules+withMilter), `
		RCPT recipient=small@example.org => DUNNO
		RCPT recipient=a@example.org => DUNNO
		RCPT recipient=a@other.example => 530
		DATA recipient_count=3 => DUNNO
		END-OF-MESSAGE recipient_count=1 recipient=small@example.org size=101 => DUNNO`)
}

func TestMessageKeepsItsPolicy(t *testing.T) {
	d := start(t, postfixRules)
	play(t, d, `RCPT recipient=small@example.org => DUNNO`)
	d.policy.Store(policytest.Compile(t, basePolicy+withMilter))
	play(t, d, `
		END-OF-MESSAGE recipient_count=1 recipient=small@example.org size=101 => 550
		RCPT instance=2 sender=a@spam.example recipient=a@example.org => DUNNO`)
}

func TestOneMessageOnManyConnections(t *testing.T) {
	d := start(t, postfixRules)
	var wg sync.WaitGroup
	for i := range 8 {
		m := d.dial()
		wg.Go(func() {
			for j := range 25 {
				m.send(postfixAsks(atRcpt, fmt.Sprintf("sender=connecting@example.net recipient=r%d-%d@example.org", i, j))).expect("DUNNO")
			}
		})
	}
	wg.Wait()
	play(t, d, `DATA sender=connecting@example.net recipient_count=200 => DUNNO`)
}
