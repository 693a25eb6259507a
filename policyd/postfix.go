package policyd

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/postern/postern/internal/mail/address"
)

// Actions of access(5). A refusal is its own reply.
const (
	// mayRelay lets a recipient past reject_unauth_destination.
	mayRelay = "OK"
	// noObjection leaves the rest to Postfix's own restrictions.
	noObjection = "DUNNO"
)

type postfixDoor struct {
	*service
	transactions *transactions
	deferred     *deferrals
	// queueless is set once a Postfix has come to DATA without a queue id, as one
	// with smtpd_proxy_filter does. An empty queue_id then means nothing.
	queueless atomic.Bool
}

func newPostfixDoor(s *service) *postfixDoor {
	return &postfixDoor{service: s, transactions: newTransactions(), deferred: newDeferrals()}
}

// postfixCaller is the smtpd process at the other end of one connection. It works
// on one message at a time, so a new instance means that the last is finished.
type postfixCaller struct{ last *transaction }

func (d *postfixDoor) answer(ctx context.Context, now time.Time, caller *postfixCaller, r *request) string {
	if r.stage != atRcpt && r.stage != atData && r.stage != atEndOfMessage {
		return noObjection
	}
	policy := d.policy()
	t := d.transactions.find(now, r, !policy.MilterWired(), func() *transaction {
		t := begin(policy, r)
		t.leftToMilter = policy.MilterWired()
		t.sawStart = r.stage == atRcpt && d.noneAccepted(r)
		return t
	})
	if caller.last != nil && caller.last.key != t.key {
		d.transactions.finish(now, caller.last)
	}
	if caller.last = nil; !t.leftToMilter {
		caller.last = t
	}

	d.enter(now, t, r)
	defer d.leave(now, t)
	switch {
	case r.stage == atRcpt && d.tooLateFor(t):
		return shuttingDown().String()
	case r.stage == atRcpt:
		return d.recipient(ctx, t, r)
	case t.leftToMilter:
		return noObjection
	case r.stage == atEndOfMessage:
		defer d.transactions.finish(now, t)
	}
	return d.message(ctx, now, t, r)
}

func (d *postfixDoor) recipient(ctx context.Context, t *transaction, r *request) string {
	if t.closed { // a client may go on after another restriction has refused its DATA
		return "452 4.5.3 Too late for this recipient, send it in a new transaction"
	}
	given := address.ParseUnquoted(r.recipient)
	// Postfix adds myorigin to a bare name, and that may be an outside domain.
	passed := noObjection
	if given.NeedsDomain() && t.acl.MayRelay() {
		passed = mayRelay
	}
	if given.NeedsDomain() && t.leftToMilter { // which is told the domain
		return passed
	}
	rcpt := t.acl.Mailbox(given)
	if d.noneAccepted(r) {
		t.keepOnly(ctx, rcpt) // it may be this very request, sent twice
	}
	verdict := t.acl.Recipient(ctx, rcpt)
	t.notePassed(verdict)
	switch {
	case verdict.Reply.Refuses():
		return verdict.Reply.String()
	case verdict.MayRelay:
		return mayRelay
	default:
		return passed
	}
}

// noneAccepted reports whether Postfix has refused every recipient so far: it
// opens the queue file for the first that it accepts, if not before.
func (d *postfixDoor) noneAccepted(r *request) bool { return r.unqueued && !d.queueless.Load() }
