// Package door holds what a door and acl say to each other.
//
// A door (policyd, the milter, postern explain) turns its protocol into an
// Envelope and, after the data, a Content. acl answers each recipient with a
// Verdict and the message with an Outcome, which the door turns back into its
// protocol. The types live here so that they can grow without becoming public
// API.
package door

import (
	"net/netip"
	"time"

	"github.com/postern/postern/check"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/mail/parts"
)

// Kind says who is asking. It fixes what acl will be shown of a message, and
// what can be done to one.
type Kind int

const (
	// Milter sees everything and can do everything, with one reply for all.
	Milter Kind = iota
	// LocalMilter is the milter for mail that did not come by SMTP.
	LocalMilter
	// Postfix is policy delegation, which shows the envelope and the size.
	Postfix
	// Exim is the shipped ACLs, which show all but the body.
	Exim
	// EximPRDR is Exim with a client that takes one reply a recipient.
	EximPRDR
)

// Peer is the host that connected to the MTA.
type Peer struct {
	IP    netip.Addr // invalid if the MTA gave none
	Name  string     // only if forward-confirmed
	Helo  string
	Login string
	TLS   bool
	Port  int        // the MTA's own
	Proxy netip.Addr // the balancer in between, where the MTA tells
}

// Session is what outlasts a message on one SMTP connection. A door keeps one
// for each connection, and leaves its contents to acl.
type Session struct {
	// Counted holds the limits that have already counted this connection.
	Counted map[string]bool
	// Splits is how many recipients have been told to come again with 452.
	Splits int
}

// Envelope is what is known at MAIL. The door may fill in QueueID later.
type Envelope struct {
	Door    Kind
	Peer    Peer
	Sender  address.Address
	ID      string // ties the log lines of one message together
	QueueID string
	// NoNotice has the recipients whose RCPT said not to report a failure (RFC 3461 4.1).
	NoNotice []address.Address
	// ENVID and ORCPT are the parameters of those names, still in xtext (RFC 3461 4.2, 4.4).
	ENVID   string
	ORCPT   map[address.Address]string
	Session *Session // nil stands for a connection of this message's own
	// Time, if set, is what rules read in place of the clock.
	Time time.Time
}

// Content is what the door has seen of the message.
type Content struct {
	// Message lacks the MTA's own Received header. Its Body is nil unless
	// Wants asked for it, and the whole is nil for Postfix's policy requests.
	Message *message.Message
	// Size counts the whole message, also what was too large to keep.
	Size int64
	// BeforeData marks Postfix's request at DATA: the size is not known yet,
	// but it is the last chance to add a header.
	BeforeData bool
	// HeaderCut says that the MTA sent only the first header fields.
	HeaderCut bool
	// HeaderTooLarge says that the header is past a limit of the door's, which
	// has kept only its first fields. No rule can judge such a message.
	HeaderTooLarge bool
	// FoldAt, if not zero, is the MTA's limit on a line, which this message is over.
	// The MTA would fold it later, and so break a signature.
	FoldAt int
	// Signatures are the DKIM signatures that Exim has verified itself.
	Signatures []Signature
	// Checks are results from Exim's own scanners, by the name of the check
	// that they stand for.
	Checks map[string]check.Result
	// Parts is what Exim's MIME ACL has named, in place of the body. It is nil if that is not wired.
	Parts *parts.Summary
}

// Signature is Exim's finding on one DKIM signature.
type Signature struct {
	Domain   string
	Selector string
	Result   string // an RFC 8601 word: pass, fail, temperror or permerror
}

// Wants says what a policy needs the milter to gather.
type Wants struct {
	Size    bool  // the body's length
	Body    bool  // its bytes
	MaxSize int64 // past this, only its length
	// Connections says that rules read client.connections.
	Connections bool
}
