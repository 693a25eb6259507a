package history

import (
	"net/netip"
	"time"

	"github.com/postern/postern/internal/observe/mtalog"
	"github.com/postern/postern/internal/policy/door"
)

// ID names a message for good. It is also the time of its first attempt, in microseconds.
type ID int64

// Message is a record as people read it: the envelope of the latest attempt, and
// what became of each recipient. Its JSON is what postern why prints.
type Message struct {
	ID        ID         `json:"id"`
	Time      time.Time  `json:"time"` // of the first attempt
	Host      string     `json:"host,omitempty"`
	QueueID   string     `json:"queue_id,omitempty"`
	Client    netip.Addr `json:"client,omitzero"`
	Name      string     `json:"client_name,omitempty"`
	Helo      string     `json:"helo,omitempty"`
	Login     string     `json:"login,omitempty"`
	TLS       bool       `json:"tls,omitempty"`
	Relay     string     `json:"relay,omitempty"` // the external relay that it came through
	Sender    string     `json:"sender"`
	From      string     `json:"from,omitempty"`
	Subject   string     `json:"subject,omitempty"`
	MessageID string     `json:"message_id,omitempty"`
	Size      int64      `json:"size,omitempty"`
	SPF       string     `json:"spf,omitempty"`
	DKIM      string     `json:"dkim,omitempty"` // the domains whose signatures hold
	DMARC     string     `json:"dmarc,omitempty"`
	ARC       string     `json:"arc,omitempty"`

	Scores     []door.Score `json:"scores,omitempty"`
	Recipients []Recipient  `json:"recipients"`

	courses []*course
	hidden  []string // the recipients that are out of the reader's scope
}

// Recipient is the last word on one recipient.
type Recipient struct {
	Address string `json:"address"`
	Ending  Ending `json:"ending"`
	// Action and Rule are empty if the MTA never asked Postern.
	Action   door.Action    `json:"action,omitempty"`
	Rule     string         `json:"rule,omitempty"`
	Reply    string         `json:"reply,omitempty"`
	Reason   string         `json:"reason,omitempty"`
	Facts    []door.Reading `json:"facts,omitempty"` // that the rule read
	To       []string       `json:"to,omitempty"`    // where Postern sent the copy instead
	Shadow   []door.Shadow  `json:"shadow,omitempty"`
	Attempts int            `json:"attempts,omitempty"`
	// External is set for a recipient outside local_domains.
	External bool `json:"external,omitempty"`
	// Delivery is the latest news of the copy. If an alias made several, it is that
	// of the one that fared worst, and Copies has them all.
	Delivery *Delivery  `json:"delivery,omitempty"`
	Copies   []Delivery `json:"copies,omitempty"`
}

// Delivery is what the MTA's log says of one copy.
type Delivery struct {
	Status mtalog.Status `json:"status"`
	Reply  string        `json:"reply,omitempty"`
	Time   time.Time     `json:"time"`
	To     string        `json:"to,omitempty"` // if that is not the recipient
	Relay  string        `json:"relay,omitempty"`
}

// Ending is where a recipient's copy stands, in one word.
type Ending string

// The endings.
const (
	Delivered  Ending = "delivered"
	Accepted   Ending = "accepted" // and the MTA's log has said no more
	Junked     Ending = "junked"
	Held       Ending = "held"
	Deferred   Ending = "deferred" // the client was told to try again
	Delayed    Ending = "delayed"  // in our own queue
	Refused    Ending = "refused"
	Bounced    Ending = "bounced"
	Expired    Ending = "expired"
	Discarded  Ending = "discarded"
	Unfinished Ending = "unfinished" // it passed RCPT, but no message came
)

// Endings lists them.
func Endings() []Ending {
	return []Ending{Delivered, Accepted, Junked, Held, Deferred, Delayed, Refused, Bounced, Expired, Discarded, Unfinished}
}

// Step is one thing that happened to a recipient's copy.
type Step struct {
	Time time.Time
	// Text is one or two whole sentences.
	Text string
	// Reply is what a server said, if anything, and Notes are more sentences for the operator.
	Reply string
	Notes []string
	Facts []door.Reading
}
