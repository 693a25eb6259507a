package postern

import (
	"io"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/policy/door"
)

// Reply is an SMTP refusal. The zero Reply refuses nothing.
type Reply struct {
	Code   int    // 550
	Status string // 5.7.1
	Text   string // one line of printable ASCII
}

// Refuses reports whether there is a refusal, temporary or not.
func (r Reply) Refuses() bool { return door.Reply(r).Refuses() }

// String gives the reply as it goes on the wire, or "" for the zero Reply.
func (r Reply) String() string { return door.Reply(r).String() }

// Verdict is the decision on one recipient.
type Verdict struct {
	Recipient string
	// Action is the log's word for the decision, such as "accept", "reject" or
	// "junk". More may be added, so act on Reply and To.
	Action string
	// Rule names the rule that decided. It is "" only for a call that was out of
	// order, or that came after [Policy.Close].
	Rule string
	// Reply is the answer to RCPT. After the message, send only [Outcome.Reply].
	Reply Reply
	// Reason is for the operator, and never for the client.
	Reason string
	// To is where this recipient's copy goes: its own address, or new ones. It is
	// empty at RCPT, and if there is no copy.
	To []string
}

// Outcome is the decision on a message. If Reply refuses, only Verdicts is set too.
type Outcome struct {
	// Reply is the one answer to the data.
	Reply Reply
	// Verdicts has an entry for each recipient that was accepted at RCPT.
	Verdicts []Verdict
	// Sender and Recipients are the envelope to deliver with, in place of the
	// client's. If there are no Recipients, answer 250 and drop the message.
	Sender     string
	Recipients []string
	// Hold, if not empty, is why the message must wait for the operator.
	Hold string
	// Message is the text to deliver, edited and signed, with CRLF line ends. Read
	// it before the transaction ends.
	Message io.Reader
}

func newVerdict(v door.Verdict) Verdict {
	return Verdict{Recipient: v.Recipient.Quoted(), Action: string(v.Action), Rule: v.Rule, Reply: Reply(v.Reply), Reason: v.Reason}
}

func newOutcome(decided door.Outcome, sender address.Address, content *message.Incoming) Outcome {
	o := Outcome{Reply: Reply(decided.Reply)}
	listed := map[string]bool{}
	for _, v := range decided.Verdicts {
		verdict := newVerdict(v)
		if !o.Reply.Refuses() && !decided.Discard {
			verdict.To = copiesOf(v)
		}
		for _, to := range verdict.To {
			if !listed[to] {
				listed[to] = true
				o.Recipients = append(o.Recipients, to)
			}
		}
		o.Verdicts = append(o.Verdicts, verdict)
	}
	if o.Reply.Refuses() {
		return o
	}
	if decided.Sender != nil {
		sender = *decided.Sender
	}
	o.Sender, o.Hold, o.Message = sender.Quoted(), decided.Hold, content.Edited(decided.Add, decided.Remove)
	return o
}

func copiesOf(v door.Verdict) (to []string) {
	if v.Dropped() {
		return nil
	}
	if len(v.To) == 0 {
		return []string{v.Recipient.Quoted()}
	}
	for _, target := range v.To {
		to = append(to, target.Quoted())
	}
	return to
}
