package door

import (
	"net/netip"
	"time"
)

// Decision is the verdict for one recipient at one stage, with the facts of
// its envelope. It is one line of the log, and its fields are in the line's order.
type Decision struct {
	Time      time.Time  `json:"time,omitzero"`
	Action    string     `json:"action,omitempty"`
	Rule      string     `json:"rule,omitempty"`
	Reply     string     `json:"reply,omitempty"`
	Client    netip.Addr `json:"client,omitzero"`
	Sender    string     `json:"sender"` // "" is the null sender
	Recipient string     `json:"recipient,omitempty"`

	Reason  string   `json:"reason,omitempty"`  // what the log is told and the client is not
	Fault   bool     `json:"fault,omitempty"`   // something failed, so the line's level is WARN
	To      []string `json:"to,omitempty"`      // where the copy went instead
	Matched []string `json:"matched,omitempty"` // other rules that applied
	Shadow  []Shadow `json:"shadow,omitempty"`

	Door    string `json:"door,omitempty"` // policyd, milterd or relayd
	MTA     string `json:"mta,omitempty"`  // "exim" when known
	Part    Part   `json:"part,omitempty"`
	Stage   string `json:"stage,omitempty"` // rcpt or message
	ID      string `json:"id,omitempty"`    // ties one message's lines together
	QueueID string `json:"queue_id,omitempty"`

	ClientName string `json:"client_name,omitempty"`
	Helo       string `json:"helo,omitempty"`
	Login      string `json:"login,omitempty"`
	TLS        bool   `json:"tls,omitempty"`

	// The caller sets the peer only when it is not the client, or is a relay.
	Peer     netip.Addr `json:"peer,omitzero"`
	PeerName string     `json:"peer_name,omitempty"`
	PeerHelo string     `json:"peer_helo,omitempty"`
	Relay    string     `json:"relay,omitempty"`
	Proxy    netip.Addr `json:"proxy,omitzero"`
	Port     int        `json:"port,omitempty"`

	Size  int64  `json:"size,omitempty"`
	SPF   string `json:"spf,omitempty"`
	DKIM  string `json:"dkim,omitempty"`
	DMARC string `json:"dmarc,omitempty"`
}

// Part is the part that a door plays, where that is not its usual one.
type Part string

// The parts.
const (
	// Front is policyd with the milter behind it. What it lets pass, the milter
	// judges again, under an id of its own.
	Front Part = "front"
	// PRDR is Exim with a client that takes one reply a recipient.
	PRDR Part = "prdr"
	// Local is the milter for mail that did not come by SMTP.
	Local Part = "local"
)

// Shadow is what a shadowed rule would have done.
type Shadow struct {
	Rule   string `json:"rule"`
	Action string `json:"action,omitempty"`
	Reply  string `json:"reply,omitempty"`
}

// String says it in a sentence.
func (s Shadow) String() string {
	text := `the shadow rule "` + s.Rule + `" would ` + s.Verb()
	if s.Reply != "" {
		text += ": " + s.Reply
	}
	return text
}

// Verb is the action as it reads after "would".
func (s Shadow) Verb() string {
	switch s.Action {
	case "header":
		return "add a header"
	case "remove_header":
		return "remove a header"
	case "list_add":
		return "add to a list"
	case "replace_recipient":
		return "replace the recipient"
	case "replace_sender":
		return "replace the sender"
	default:
		return s.Action
	}
}
