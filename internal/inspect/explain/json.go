package explain

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/netip"
	"unicode"
	"unicode/utf16"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/policy/door"
)

// Document is the output of --json. Scripts rely on it: keys may be added, but
// none may go or change its meaning. docs/commands.md describes it.
type Document struct {
	Door         string            `json:"door"`
	Client       netip.Addr        `json:"client,omitzero"`
	Relay        string            `json:"relay,omitempty"`
	Recipients   []JSONRecipient   `json:"recipients"`
	Transactions []JSONTransaction `json:"transactions"`
	DNS          []string          `json:"dns,omitempty"`
	Notes        []string          `json:"notes,omitempty"`
}

// JSONRecipient is a Recipient in a Document.
type JSONRecipient struct {
	Address  string        `json:"address"`
	Action   door.Action   `json:"action"`
	Rule     string        `json:"rule,omitempty"`
	Reply    string        `json:"reply,omitempty"`
	Stage    door.Stage    `json:"stage"`
	Split    bool          `json:"split"`
	Attempts []JSONAttempt `json:"attempts,omitempty"`
	Reason   string        `json:"reason,omitempty"`
	Fault    bool          `json:"fault,omitempty"`
	To       []string      `json:"to,omitempty"`
	Shadow   []door.Shadow `json:"shadow,omitempty"`
	Steps    []JSONStep    `json:"steps,omitempty"`
}

// JSONAttempt is an Attempt in a Document.
type JSONAttempt struct {
	Transaction int        `json:"transaction"`
	Stage       door.Stage `json:"stage"`
	Reply       string     `json:"reply"`
}

// JSONStep is a rule that was walked.
type JSONStep struct {
	Stage    door.Stage     `json:"stage"`
	Rerouted string         `json:"rerouted,omitempty"`
	Rule     string         `json:"rule"`
	Where    string         `json:"where,omitempty"`
	Result   string         `json:"result"`
	Facts    []door.Reading `json:"facts,omitempty"`
}

// JSONTransaction is a Transaction in a Document.
type JSONTransaction struct {
	Accepted []string `json:"accepted,omitempty"`
	Hold     string   `json:"hold,omitempty"`
	Sender   string   `json:"sender,omitempty"`
	Add      []string `json:"add_headers,omitempty"`
	Remove   []string `json:"remove_headers,omitempty"`
}

// Document gives the result as --json does.
func (r *Result) Document() Document {
	d := Document{Door: doorNames[r.Case.Door], Client: r.Client, Relay: r.Relay, DNS: r.DNS, Notes: r.Notes}
	for _, rcpt := range r.Recipients {
		d.Recipients = append(d.Recipients, rcpt.document())
	}
	for _, t := range r.Transactions {
		d.Transactions = append(d.Transactions, t.document())
	}
	return d
}

func (r *Recipient) document() JSONRecipient {
	d := JSONRecipient{
		Address: r.Recipient.String(), Action: r.Action, Rule: r.Rule, Reply: r.Told(), Stage: r.Stage, Split: r.Split(),
		Reason: r.Reason, Fault: r.Fault, To: Strings(r.To), Shadow: r.Shadow,
	}
	for _, a := range r.Attempts {
		d.Attempts = append(d.Attempts, JSONAttempt{a.Transaction, a.Stage, a.Reply.String()})
	}
	for _, s := range r.Steps {
		d.Steps = append(d.Steps, JSONStep{s.Stage, s.Rerouted.String(), s.Rule, s.Where, describe(s.Result), s.Facts})
	}
	return d
}

func (t Transaction) document() JSONTransaction {
	d := JSONTransaction{Accepted: Strings(t.Accepted)}
	if t.Outcome == nil || t.Reply.Refuses() {
		return d
	}
	d.Hold, d.Remove = t.Hold, t.RemoveNames
	if t.Sender != nil {
		d.Sender = t.Sender.String()
	}
	for _, field := range t.Add {
		d.Add = append(d.Add, field.Name+": "+field.Unfolded())
	}
	return d
}

// Strings spells addresses as the log and --json do.
func Strings(addresses []address.Address) []string {
	var texts []string
	for _, a := range addresses {
		texts = append(texts, a.String())
	}
	return texts
}

// WriteJSON writes the Document.
func (r *Result) WriteJSON(w io.Writer) error {
	var raw, safe bytes.Buffer
	encoder := json.NewEncoder(&raw)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", "  ")
	if err := encoder.Encode(r.Document()); err != nil {
		return err
	}
	// encoding/json leaves DEL, C1 controls and direction marks as they are.
	for _, c := range raw.String() {
		if c == '\n' || unicode.IsPrint(c) {
			safe.WriteRune(c)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, c) {
			fmt.Fprintf(&safe, `\u%04x`, unit)
		}
	}
	_, err := safe.WriteTo(w)
	return err
}
