package postern

import (
	"context"
	"errors"
	"io"

	"github.com/postern/postern/acl"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/mailauth/authres"
	"github.com/postern/postern/internal/policy/door"
)

// Recipient is what is known at RCPT.
type Recipient struct {
	// Address is written as [Envelope.Sender] is.
	Address string
	// NoNotice says that the RCPT has a NOTIFY without FAILURE (RFC 3461 4.1).
	NoNotice bool
}

// Transaction is one message. Ask it about each recipient, then about the message,
// and end it with Commit or Abort.
type Transaction struct {
	policy   *Policy
	judge    *acl.Transaction
	wants    door.Wants
	envelope door.Envelope
	sender   address.Path
	content  *message.Incoming // nil until it has been read

	hasRecipient bool
	hadData      bool
	accepted     bool // Message has not refused it
	ended        bool
}

// Recipient judges a RCPT. Refuse what you must, such as an unknown user, before you
// ask: a recipient that is accepted here is part of the message.
func (t *Transaction) Recipient(ctx context.Context, r Recipient) Verdict {
	err := t.checkOpen()
	if err != nil {
		return Verdict{Recipient: r.Address, Action: string(door.Defer), Reply: t.fault(err), Reason: err.Error()}
	}
	path := address.ParsePath(r.Address)
	path.Ambiguous = path.Ambiguous || path.Address.IsNull()
	if reply, bad := door.RefusePath(t.sender, path); reply.Refuses() {
		t.policy.host.Log().Warn("refusing an address that is not valid in SMTP", "id", t.envelope.ID,
			"client", t.envelope.Peer.IP, "address", bad.Given)
		return Verdict{Recipient: r.Address, Action: string(door.Reject), Rule: door.RulePath, Reply: Reply(reply)}
	}

	mailbox := t.judge.Mailbox(path.Address)
	before := t.envelope.NoNotice
	if r.NoNotice {
		t.envelope.NoNotice = append(before, mailbox)
	}
	verdict := t.judge.Recipient(ctx, mailbox)
	if verdict.Reply.Refuses() {
		t.envelope.NoNotice = before
	} else {
		t.hasRecipient = true
	}
	return newVerdict(verdict)
}

// Message reads the data to its end and judges it. The data is without SMTP's
// doubled dots, and without your own Received header. All of it is kept, in a
// temporary file if it is large, so the caller must bound its size.
//
// An error means that the data could not be read or kept, or that the call was out
// of order. The Outcome then has a temporary refusal.
func (t *Transaction) Message(ctx context.Context, data io.Reader) (Outcome, error) {
	err := t.receive(data)
	if err != nil {
		return Outcome{Reply: t.fault(err)}, err
	}
	// Rules are shown what the milter would have kept.
	seen, size := t.content.Message, t.content.Size()
	if !t.wants.Body || size > t.wants.MaxSize {
		seen.Body = nil
	}
	outcome := t.judge.Message(ctx, door.Content{Message: &seen, Size: size, HeaderTooLarge: t.content.Overflow != nil})
	t.accepted = !outcome.Reply.Refuses()
	return newOutcome(outcome, t.envelope.Sender, t.content), nil
}

func (t *Transaction) receive(data io.Reader) error {
	err := t.checkOpen()
	if err != nil {
		return err
	}
	if !t.hasRecipient {
		return errors.New("the message has no accepted recipient")
	}
	t.hadData = true
	// A field that acl is not shown could pass for our own results (RFC 8601 5).
	t.content, err = message.Receive(data, authres.FieldName)
	if err == nil && t.policy.closed.Load() { // while a slow client was sending
		return errClosed
	}
	return err
}

var errClosed = errors.New("the policy is closed")

func (t *Transaction) checkOpen() error {
	switch {
	case t.policy.closed.Load():
		return errClosed
	case t.ended:
		return errors.New("the transaction has ended")
	case t.hadData:
		return errors.New("the transaction has had its message")
	}
	return nil
}

func (t *Transaction) fault(cause error) Reply {
	t.policy.host.Log().Warn("deferring a message", "id", t.envelope.ID, "queue_id", t.envelope.QueueID,
		"client", t.envelope.Peer.IP, "error", cause)
	return Reply(door.TryLater())
}

// Commit ends the transaction once you have stored the message, which then stays
// counted against the limits. For a message that was not accepted, it is Abort.
func (t *Transaction) Commit() { t.end(t.accepted) }

// Abort ends the transaction, and gives back what it has used of any limit. It does
// nothing if the transaction has ended, so it can be deferred.
func (t *Transaction) Abort() { t.end(false) }

func (t *Transaction) end(taken bool) {
	if t.ended {
		return
	}
	t.ended = true
	if t.content != nil {
		_ = t.content.Close()
		t.content = nil
	}
	if !taken && !t.policy.closed.Load() {
		t.judge.Abort(context.Background())
	}
}
