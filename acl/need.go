package acl

import "github.com/postern/postern/internal/door"

// need is a set of things that a fact, and so a rule, depends on. A rule's
// stage, and the doors that can carry it out, follow from its needs.
type need uint16

const (
	needSize        need = 1 << iota
	needHeader           // the header fields
	needSignatures       // DKIM or ARC: the body, or Exim's word for it
	needBody             // a scanner's result, or a signature of our own
	needConnections      // a count that only the milter keeps
	needEdits            // rewriting addresses or removing headers
	needClient           // the original client, which an external relay hides until the message
	needRecipient        // it may differ from one recipient to the next
	needCheck            // a check other than a DNS list
	needDelegated        // a check with side effects

	needMessage = needSize | needHeader | needSignatures | needBody
)

func (n need) any(of need) bool { return n&of != 0 }

// role is the part that a door plays.
type role struct {
	daemon, mta string
	lacks       need
	// front is policyd with a milter behind it. It gives the gate's answers and
	// plain refusals, and leaves all else to the milter.
	front bool
	// repliesEach is PRDR.
	repliesEach bool
	// local mail is trusted, and never gated, refused or counted.
	local bool
}

func roleOf(kind door.Kind, milterWired bool) role {
	switch kind {
	case door.Postfix:
		if milterWired {
			return role{daemon: "policyd", front: true}
		}
		return role{daemon: "policyd", lacks: needHeader | needSignatures | needBody | needConnections | needEdits}
	case door.Exim, door.EximPRDR:
		return role{daemon: "policyd", mta: "exim", lacks: needConnections, repliesEach: kind == door.EximPRDR}
	default:
		return role{daemon: "milterd", local: kind == door.LocalMilter}
	}
}

// editsRecipients reports whether the door can drop or redirect one recipient's copy.
func (r role) editsRecipients() bool { return !r.lacks.any(needEdits) }
