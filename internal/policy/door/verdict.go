package door

import (
	"strconv"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/message"
)

// Action is what a verdict does with a recipient's copy.
type Action string

// The actions of a verdict.
const (
	Accept  Action = "accept"
	Reject  Action = "reject"
	Defer   Action = "defer"
	Hold    Action = "hold"
	Discard Action = "discard"
	Junk    Action = "junk"
	// Split asks the client to send this recipient in another transaction.
	Split Action = "split"
	// Divert and Notify are refusals that came too late for a reply of their
	// own: the copy went to junk_to, or the sender gets a notice.
	Divert Action = "divert"
	Notify Action = "notify"
)

// HeldWithOthers begins the Reason for a copy that another recipient's rule holds.
const HeldWithOthers = "it can only be done to the whole message"

// Reply is an SMTP refusal. The zero Reply refuses nothing.
type Reply struct {
	Code   int    // 550
	Status string // 5.7.1
	Text   string // one line of printable ASCII
}

// TryLater answers a fault whose cause is for the log, not for the client.
func TryLater() Reply {
	return Reply{451, "4.3.0", "Temporary policy failure, try again later"}
}

// Refuses reports whether there is a refusal, temporary or not.
func (r Reply) Refuses() bool { return r.Code != 0 }

// Temporary reports whether the client should try again.
func (r Reply) Temporary() bool { return r.Code/100 == 4 }

// String gives the reply as it goes on the wire, or "" for the zero Reply.
func (r Reply) String() string {
	if !r.Refuses() {
		return ""
	}
	return strconv.Itoa(r.Code) + " " + r.Status + " " + r.Text
}

// Verdict is the answer for one recipient.
type Verdict struct {
	Recipient address.Address
	Action    Action
	Rule      string
	Reply     Reply  // under Notify, what the notice says
	Reason    string // for the operator, never for the client
	// BySPF marks a refusal by relay.require_spf, which hangs on the day's DNS.
	BySPF bool
	// MayRelay is set for an outside recipient or a valid SRS address that has
	// passed the gate and the rules. Nothing else may be answered with OK.
	MayRelay bool
	// Capped marks mail that an external relay has accepted already, and would
	// bounce if the MTA's own checks refused it.
	Capped bool
	// To, if not empty, is where the copy goes instead; it may hold Recipient
	// itself. At RCPT it has only the rewrites known so far.
	To []address.Address
}

// Dropped reports whether the recipient is to be taken off an accepted message.
func (v Verdict) Dropped() bool { return v.Action == Discard || v.Action == Notify }

// Outcome is the answer after the data.
type Outcome struct {
	// Reply, if it refuses, is for the whole message, and nothing below but
	// Verdicts counts.
	Reply Reply
	// Verdicts has one entry for each accepted recipient, in their order.
	// Only under EximPRDR may some refuse while the message is accepted.
	Verdicts []Verdict
	// Discard says that no recipient is left.
	Discard bool
	// Hold, if not empty, is why the MTA is to quarantine the message.
	Hold string
	// Sender, if not nil, replaces the envelope sender.
	Sender *address.Address
	// Remove has the indexes, in rising order, of header fields to take out.
	Remove []int
	// RemoveNames has their names, for an MTA that removes only by name, and
	// the names that may hide in a header that was cut.
	RemoveNames []string
	// Fold says that the signatures in Add are for the message as Content.FoldAt
	// folds it, which the door must put in the original's place.
	Fold bool
	// Add goes on top of the header, in this order.
	Add message.Header
}
