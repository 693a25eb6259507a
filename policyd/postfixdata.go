package policyd

import (
	"context"
	"fmt"
	"hash/maphash"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/mail/safetext"
	"github.com/postern/postern/internal/policy/door"
)

// postfixProgress is how far a Postfix without the milter has come with a message.
type postfixProgress struct {
	leftToMilter bool
	// sawStart says that no recipient was accepted before the first request here.
	sawStart bool

	closed  bool       // DATA has come, so the recipients are known
	refusal door.Reply // for the whole message, from closing
	unasked bool       // there are recipients that Postfix never asked about

	planned bool
	plan    []string // the actions for the calls at DATA, in order
	done    []string // those that Postfix has been given
}

// message answers DATA and END-OF-MESSAGE. Postfix takes one action a request, so
// contrib/postfix/policy-alone.cf makes several at DATA, and numbers them: a
// request that is sent twice gets the same action twice.
func (d *postfixDoor) message(ctx context.Context, now time.Time, t *transaction, r *request) string {
	if !t.closed {
		t.closed, t.refusal = true, d.closeRecipients(ctx, now, t, r)
	}
	switch {
	case t.refusal.Refuses():
		return t.refusal.String()
	case r.stage == atData:
		return t.beforeData(ctx, r)
	default:
		return d.afterData(ctx, t, r)
	}
}

func (t *transaction) beforeData(ctx context.Context, r *request) string {
	if !t.planned {
		outcome := t.acl.Message(ctx, door.Content{BeforeData: true})
		if outcome.Reply.Refuses() {
			t.refusal = outcome.Reply
			return t.refusal.String()
		}
		if fate := t.fate(outcome); fate != noObjection {
			t.plan = append(t.plan, fate)
		}
		for _, field := range outcome.Add {
			t.plan = append(t.plan, prepend(field))
		}
		t.planned = true
	}
	call, err := strconv.Atoi(r.call)
	if err != nil || call < 1 {
		call = 1
	}
	if call > len(t.plan) {
		return noObjection
	}
	action := t.plan[call-1]
	if !slices.Contains(t.done, action) {
		t.done = append(t.done, action)
	}
	return action
}

func (d *postfixDoor) afterData(ctx context.Context, t *transaction, r *request) string {
	outcome := t.acl.Message(ctx, door.Content{Size: r.size})
	if outcome.Reply.Refuses() {
		return outcome.Reply.String()
	}
	for _, field := range outcome.Add {
		if !slices.Contains(t.done, prepend(field)) {
			d.warn(t, "a header was not added: Postfix adds one for each call in smtpd_data_restrictions, and none after the data",
				"header", field.Name)
		}
	}
	if outcome.Discard && t.unasked {
		d.warn(t, "holding a message that was to be discarded: it has a recipient that Postfix did not ask about")
	}
	if fate := t.fate(outcome); !slices.Contains(t.done, fate) {
		return fate
	}
	return noObjection
}

// fate is the action that holds or discards the message.
func (t *transaction) fate(outcome door.Outcome) string {
	switch {
	case outcome.Discard && t.unasked:
		return "HOLD Held by policy: not every recipient is discarded"
	case outcome.Discard:
		return "DISCARD " + safetext.Reply("Discarded by policy: "+outcome.Verdicts[0].Rule)
	case outcome.Hold != "":
		return "HOLD " + outcome.Hold
	default:
		return noObjection
	}
}

func prepend(field message.Field) string {
	return "PREPEND " + safetext.Line(field.Name+": "+field.Unfolded())
}

// closeRecipients squares our recipients with Postfix's, of which it names a
// single one and only counts several. It has fewer when it has refused some. It
// has more when this daemon has started in mid-message, or when a bare
// <postmaster> is among them, for which it skips all restrictions.
func (d *postfixDoor) closeRecipients(ctx context.Context, now time.Time, t *transaction, r *request) door.Reply {
	if r.unqueued {
		d.queueless.Store(true)
	}
	if r.recipient != "" && r.recipientCount <= 1 {
		only := t.acl.Mailbox(address.ParseUnquoted(r.recipient))
		t.keepOnly(ctx, only)
		return t.recipient(ctx, only).Reply
	}
	if len(t.passed) > 0 && int64(len(t.passed)) >= r.recipientCount {
		return door.Reply{}
	}
	// A retry cures a restart. If it does not, Postfix will never ask.
	if mayHaveForgotten := !t.sawStart || r.unqueued; mayHaveForgotten && !d.deferred.isRetry(now, t, r) {
		d.warn(t, "deferring a message, since some of its recipients were not seen here",
			"recipients", r.recipientCount, "seen", len(t.passed))
		return lostTrack()
	}
	t.unasked = true
	if len(t.passed) == 0 { // so that the rules for all mail still apply
		return t.recipient(ctx, address.Address{Local: "postmaster"}).Reply
	}
	return door.Reply{}
}

const (
	maxDeferrals = 20_000
	deferralTime = 24 * time.Hour
)

// deferrals remembers the messages that were deferred for unseen recipients.
type deferrals struct {
	mu        sync.Mutex
	seed      maphash.Seed
	instances *recent[uint64, string] // by envelope
}

func newDeferrals() *deferrals {
	return &deferrals{seed: maphash.MakeSeed(), instances: newRecent[uint64, string](maxDeferrals, deferralTime)}
}

// isRetry reports whether the same envelope was deferred as another message, and
// otherwise notes this one. A retry may come from another address, but a message
// of which we saw no recipient has nothing else to be known by.
func (d *deferrals) isRetry(now time.Time, t *transaction, r *request) bool {
	envelope := fmt.Sprintf("%q %q %d %q", r.sender, r.login, r.recipientCount, t.passed)
	if len(t.passed) == 0 {
		envelope += r.clientAddress
	}
	key := maphash.String(d.seed, envelope)
	d.mu.Lock()
	defer d.mu.Unlock()
	if instance, found := d.instances.get(now, key); found {
		return instance != r.instance
	}
	d.instances.putFor(r.network(), now, key, r.instance)
	return false
}
