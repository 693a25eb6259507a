// Package mtalog follows the log of Postfix, Exim or sendmail, to learn what became of
// each copy of a message after Postern's verdict, and what the MTA refused by itself.
package mtalog

import (
	"net/netip"
	"strconv"
	"strings"
	"time"
)

// Status is what happened to a copy. The history stores these words.
type Status string

// The statuses.
const (
	Sent     Status = "sent"
	Deferred Status = "deferred" // the MTA will try again
	Bounced  Status = "bounced"
	Expired  Status = "expired" // the MTA has tried for too long, and gives up
	// Refused is a 4xx or 5xx that the MTA gave its client. It may be Postern's own.
	Refused Status = "refused"
	// Held, Released and Deleted are what the MTA or its operator did to a queued message.
	Held     Status = "held"
	Released Status = "released"
	Deleted  Status = "deleted"
)

// Event is one thing that the log tells of one copy. Addresses are spelt as in the
// decision log, and every text is one line of valid UTF-8.
type Event struct {
	Time   time.Time
	Status Status
	MTA    string // postfix, exim or sendmail
	// QueueID is empty for a refusal that came before the message had one.
	QueueID string
	// Recipient is where the copy went. It is empty if the event is about every copy
	// that is still in the queue, or about a refusal before or after the RCPTs.
	Recipient string
	// Original is the recipient that the client gave, if an alias has changed it.
	Original string
	// Aliased says that an alias has probably made the copy, but not which. sendmail's log does not tell.
	Aliased bool
	// Relay is the server or the transport that was tried.
	Relay string
	// Reply is the remote's, or else the MTA's own reason. That of a refusal starts with its code.
	Reply string
	// NextQueueID is the id under which a Sent copy goes on, here or on the next server.
	NextQueueID string

	Envelope
	// Position is where to go on reading once this event has been stored.
	Position Position
}

// Envelope is what the log has said about the message, as far as it has.
type Envelope struct {
	Client     netip.Addr
	ClientName string
	Helo       string
	Sender     *string // nil if unknown, and "" for the null sender
	MessageID  string  // without its angle brackets
}

// Position is a place in a log. The zero Position is the log's present end.
type Position string

const sincePrefix = "since "

// Since is the place where the log was a moment ago, at t.
func Since(t time.Time) Position { return Position(sincePrefix + strconv.FormatInt(t.Unix(), 10)) }

func (p Position) since() (t time.Time, ok bool) {
	digits, ok := strings.CutPrefix(string(p), sincePrefix)
	seconds, err := strconv.ParseInt(digits, 10, 64)
	return time.Unix(seconds, 0), ok && err == nil
}
