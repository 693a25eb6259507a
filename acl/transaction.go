package acl

import (
	"context"
	"slices"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/state/turns"
)

// Transaction is one message, from MAIL to its last reply. It keeps the policy
// that it began with, and is not safe for concurrent use.
type Transaction struct {
	policy   *Policy
	envelope *door.Envelope
	role     role
	standing
	unidentified error // why the standing cannot be relied on

	recipients         []*recipient                   // those accepted, in order
	index              map[address.Address]*recipient // of all but the first, which most often is alone
	splitOff           []*recipient
	yetToYield         int
	recalled, hasTurns bool
	content            door.Content
	outcome            *door.Outcome // once the message has been judged

	deadline        deadline
	auth            authResults
	checks          map[checkKey]*checkResult
	lookups         map[lookupKey]lookupResult
	checkHeaders    message.Header // what the checks that rules have read want added
	openConnections *int
	takes           map[takeKey]*take
	storeIsDown     bool // giving back has failed, so the rest is not tried
}

// recipient is what is kept of one from RCPT to the message.
type recipient struct {
	address    address.Address
	external   bool
	verdict    door.Verdict // at RCPT
	class      string       // recipients of one class can share a reply
	turn       turns.Turn
	remembered bool
	awaits     bool         // some rule is waiting for the message
	settled    []settlement // side effects that have happened
	held       []*take
	// checkHeaders are from checks that were asked about this recipient.
	checkHeaders message.Header
}

// Begin starts a message. The door keeps the envelope, to fill in the queue id.
func (p *Policy) Begin(envelope *door.Envelope) *Transaction {
	t := &Transaction{
		policy:       p,
		envelope:     envelope,
		role:         roleOf(envelope.Door, p.MilterWired()),
		unidentified: p.identityErr(),
	}
	t.standing = p.standingOf(envelope.Peer, t.role.local())
	return t
}

// Recipient answers a RCPT. Asking again about an accepted one changes nothing.
func (t *Transaction) Recipient(ctx context.Context, a address.Address) door.Verdict {
	if known := t.accepted(a); known != nil {
		return known.verdict
	}
	defer t.timed(door.AtRcpt)()
	t.deadline.start(ctx, rcptTime)
	defer t.deadline.stop()

	rcpt := &recipient{address: a, external: !t.policy.gate.isLocal(a)}
	w := t.newWalk(door.AtRcpt, rcpt)
	defer w.release()
	if w.ruling = t.admit(rcpt); w.action == "" {
		w.run()
		t.splitIfNeeded(w)
	} else {
		w.traceBuiltIn()
	}
	rcpt.verdict = w.verdict()
	t.log(w, rcpt.verdict)
	if w.reply.Refuses() {
		t.giveBack(rcpt)
		return rcpt.verdict
	}
	if len(t.recipients) > 0 {
		remember(&t.index, a, rcpt)
	}
	t.recipients = append(t.recipients, rcpt)
	return rcpt.verdict
}

func (t *Transaction) accepted(a address.Address) *recipient {
	if len(t.recipients) > 0 && t.recipients[0].address == a {
		return t.recipients[0]
	}
	return t.index[a]
}

// admit is all that comes before the rules.
func (t *Transaction) admit(rcpt *recipient) ruling {
	if r := t.admitPeer(); r.action != "" || !rcpt.external || t.role.local() {
		return r
	}
	return t.passGate()
}

// Withdraw forgets an accepted recipient that the MTA went on to refuse.
func (t *Transaction) Withdraw(ctx context.Context, a address.Address) {
	rcpt := t.accepted(a)
	if rcpt == nil || t.outcome != nil {
		return
	}
	t.deadline.start(ctx, rcptTime)
	defer t.deadline.stop()
	t.giveBack(rcpt)
	delete(t.index, a)
	t.recipients = slices.DeleteFunc(t.recipients, func(r *recipient) bool { return r == rcpt })
}

// Abort says that the MTA has not taken the message, and gives back what its
// recipients have used of any limit.
func (t *Transaction) Abort(ctx context.Context) {
	t.deadline.start(ctx, rcptTime)
	defer t.deadline.stop()
	for _, rcpt := range t.recipients {
		t.giveBack(rcpt)
	}
}
