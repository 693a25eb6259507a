package acl

import (
	"time"

	"github.com/postern/postern/internal/policy/door"
)

// need is a set of things that a fact, and so a rule, depends on. A rule's
// stage, and the doors that can carry it out, follow from its needs.
type need uint32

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
	needAuthor           // the From header, if the door will see it and it could matter
	needStranger         // a client that is known, and not trusted
	needFiles            // the names of the attachments: the body, or Exim's word for them
	needLinks            // the links, or whether there are too many
	needBytes            // what is in the parts, which only the milter sees

	needParts   = needFiles | needLinks
	needMessage = needSize | needHeader | needSignatures | needBody | needParts
)

func (n need) any(of need) bool { return n&of != 0 }

// role is the part that a door plays.
type role struct {
	daemon, mta string
	part        door.Part
	lacks       need
}

func roleOf(kind door.Kind, milterWired bool) role {
	switch kind {
	case door.Postfix:
		if milterWired {
			return role{daemon: "policyd", part: door.Front}
		}
		return role{daemon: "policyd", lacks: needHeader | needSignatures | needBody | needParts | needConnections | needEdits}
	case door.Exim:
		return role{daemon: "policyd", mta: "exim", lacks: needConnections | needBytes}
	case door.EximPRDR:
		return role{daemon: "policyd", mta: "exim", lacks: needConnections | needBytes, part: door.PRDR}
	case door.LocalMilter:
		return role{daemon: "milterd", part: door.Local}
	default:
		return role{daemon: "milterd"}
	}
}

func (r role) milter() bool { return r.daemon == "milterd" }

func (r role) messageTime() time.Duration {
	if r.milter() {
		return milterMessageTime
	}
	return policyMessageTime
}

// front is policyd with a milter behind it. It gives the gate's answers and
// plain refusals, and leaves all else to the milter.
func (r role) front() bool { return r.part == door.Front }

// repliesEach reports whether each recipient gets its own reply after the data.
func (r role) repliesEach() bool { return r.part == door.PRDR }

// local mail is trusted, and never gated or refused. Only a limit that holds counts it.
func (r role) local() bool { return r.part == door.Local }

// editsRecipients reports whether the door can drop or redirect one recipient's copy.
func (r role) editsRecipients() bool { return !r.lacks.any(needEdits) }
