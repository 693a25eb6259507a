// Package logline writes and reads the daemons' log: one JSON object a line.
// Most lines are a Decision, which is written while a client waits, and so is
// encoded by hand and handed to a Writer that batches lines and never lets a
// stuck log reader stop the mail. Other lines come from log/slog, through the
// same Writer. A Reader finds the decisions again in whatever file or journal
// they ended up in.
package logline

import (
	"net/netip"
	"strconv"
	"time"
)

// Decision is the verdict for one recipient at one stage, with the facts of
// its envelope. Fields are in the order of the line.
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

// The keys that follow the time, as slog writes them.
const (
	decisionMark = `"msg":"decision"`
	infoHead     = `"level":"INFO",` + decisionMark
	warnHead     = `"level":"WARN",` + decisionMark
)

// AppendJSON appends d as one JSON object, without a newline. It allocates
// only if b is too small.
func (d *Decision) AppendJSON(b []byte) []byte {
	b = append(b, '{')
	if !d.Time.IsZero() {
		b = append(d.Time.AppendFormat(append(b, `"time":"`...), time.RFC3339Nano), `",`...)
	}
	if d.Fault {
		b = append(b, warnHead...)
	} else {
		b = append(b, infoHead...)
	}
	return append(d.appendFacts(d.appendVerdict(b)), '}')
}

func (d *Decision) appendVerdict(b []byte) []byte {
	b = appendText(b, `,"action":`, d.Action)
	b = appendText(b, `,"rule":`, d.Rule)
	b = appendText(b, `,"reply":`, d.Reply)
	b = appendAddr(b, `,"client":`, d.Client)
	b = appendQuoted(append(b, `,"sender":`...), d.Sender)
	b = appendText(b, `,"recipient":`, d.Recipient)
	b = appendText(b, `,"reason":`, d.Reason)
	b = appendFlag(b, `,"fault":true`, d.Fault)
	b = appendList(b, `,"to":[`, d.To)
	b = appendList(b, `,"matched":[`, d.Matched)
	return appendShadows(b, `,"shadow":[`, d.Shadow)
}

func (d *Decision) appendFacts(b []byte) []byte {
	b = appendText(b, `,"door":`, d.Door)
	b = appendText(b, `,"mta":`, d.MTA)
	b = appendText(b, `,"part":`, string(d.Part))
	b = appendText(b, `,"stage":`, d.Stage)
	b = appendText(b, `,"id":`, d.ID)
	b = appendText(b, `,"queue_id":`, d.QueueID)
	b = appendText(b, `,"client_name":`, d.ClientName)
	b = appendText(b, `,"helo":`, d.Helo)
	b = appendText(b, `,"login":`, d.Login)
	b = appendFlag(b, `,"tls":true`, d.TLS)
	b = appendAddr(b, `,"peer":`, d.Peer)
	b = appendText(b, `,"peer_name":`, d.PeerName)
	b = appendText(b, `,"peer_helo":`, d.PeerHelo)
	b = appendText(b, `,"relay":`, d.Relay)
	b = appendAddr(b, `,"proxy":`, d.Proxy)
	b = appendNumber(b, `,"port":`, int64(d.Port))
	b = appendNumber(b, `,"size":`, d.Size)
	b = appendText(b, `,"spf":`, d.SPF)
	b = appendText(b, `,"dkim":`, d.DKIM)
	return appendText(b, `,"dmarc":`, d.DMARC)
}

func appendText(b []byte, key, s string) []byte {
	if s == "" {
		return b
	}
	return appendQuoted(append(b, key...), s)
}

func appendAddr(b []byte, key string, ip netip.Addr) []byte {
	if !ip.IsValid() {
		return b
	}
	// A zone is free text, and means nothing on another machine.
	return append(ip.WithZone("").AppendTo(append(append(b, key...), '"')), '"')
}

func appendFlag(b []byte, pair string, set bool) []byte {
	if !set {
		return b
	}
	return append(b, pair...)
}

func appendNumber(b []byte, key string, n int64) []byte {
	if n == 0 {
		return b
	}
	return strconv.AppendInt(append(b, key...), n, 10)
}

func appendList(b []byte, opening string, list []string) []byte {
	if len(list) == 0 {
		return b
	}
	b = append(b, opening...)
	for _, s := range list {
		b = append(appendQuoted(b, s), ',')
	}
	return append(b[:len(b)-1], ']')
}

func appendShadows(b []byte, opening string, shadows []Shadow) []byte {
	if len(shadows) == 0 {
		return b
	}
	b = append(b, opening...)
	for _, s := range shadows {
		b = appendQuoted(append(b, `{"rule":`...), s.Rule)
		b = appendText(b, `,"action":`, s.Action)
		b = append(appendText(b, `,"reply":`, s.Reply), "},"...)
	}
	return append(b[:len(b)-1], ']')
}
