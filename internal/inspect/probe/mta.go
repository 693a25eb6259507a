package probe

import (
	"strings"

	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/policy/door"
)

const (
	policyd = "policyd"
	milterd = "milterd"
)

// mta is how one kind of MTA asks Postern, and what to tell its operator.
type mta struct {
	name    string
	door    door.Kind
	hasPRDR bool

	close, wireGate, wireMilter, deliverJunk string
}

func identify(name string, hello greeting) mta {
	switch banner := strings.ToLower(hello.banner); {
	case name == "exim", name == "" && (hello.prdr || strings.Contains(banner, " exim ")):
		const wire = "acl_smtp_rcpt must run postern_rcpt ahead of any accept or deny, as in contrib/exim/main.conf."
		return mta{
			name: "Exim", door: door.Exim, hasPRDR: true, close: wire, wireGate: wire,
			deliverJunk: "Give the router for local users a local_part_suffix, or change message.junk_to.",
		}
	case name == "sendmail", name == "" && (hello.deliverBy || strings.Contains(banner, " sendmail ")):
		const wire = "Include all of contrib/sendmail/postern.m4, and name postern in any InputMailFilters of this port's DAEMON_OPTIONS."
		return mta{
			name: "sendmail", door: door.Milter, close: wire, wireGate: wire, wireMilter: wire,
			deliverJunk: "Make that address deliverable, or change message.junk_to.",
		}
	default:
		return mta{
			name: "Postfix", door: door.Postfix,
			close: "Put check_policy_service and reject_unauth_destination ahead of every permit_* and access table, " +
				"as in contrib/postfix/policy.cf, and check this port's overrides in master.cf.",
			wireGate: "Paste contrib/postfix/policy.cf into main.cf: no permit_* or *_unauth_destination may come before check_policy_service. " +
				"Check this port's overrides in master.cf, and run postfix reload.",
			wireMilter: "The policy has [milterd], so policyd leaves most rules to the milter. Paste contrib/postfix/milter.cf into main.cf, " +
				"check this port's overrides in master.cf, and run postfix reload.",
			deliverJunk: "Set recipient_delimiter in main.cf, or change message.junk_to.",
		}
	}
}

// daemons are those that the policy counts on this MTA to ask.
func (m mta) daemons(s *setup.Setup) []string {
	var names []string
	if s.Policyd != nil && m.door != door.Milter {
		names = append(names, policyd)
	}
	if s.Milter != nil && m.door != door.Exim {
		names = append(names, milterd)
	}
	return names
}

func (m mta) wire(daemon string) string {
	if daemon == milterd {
		return m.wireMilter
	}
	return m.wireGate
}
