package policyd

import (
	"context"
	"slices"
	"time"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mailauth/srs"
	"github.com/postern/postern/internal/policy/door"
)

// maxEximRecipients is Postfix's default too. Exim has no limit of its own, and
// the request about the message names them all.
const maxEximRecipients = 1000

// eximDoor answers contrib/exim/postern.acl.
type eximDoor struct {
	*service
	transactions *transactions
}

// eximProgress is how far Exim has come with a message.
type eximProgress struct {
	// passes counts the RCPTs that were let pass. The ACL counts them too, so a
	// higher count means that this daemon has missed some.
	passes int64
	slots  []slot
}

// slot is a recipient that was let pass, and its place in Exim's list.
type slot struct {
	address address.Address
	name    string // as Exim's routers will see it: see routerNames
	index   int64
	// aliases is where Postern sent it at RCPT, and so what Exim has verified.
	aliases []address.Address
}

func (d *eximDoor) answer(ctx context.Context, now time.Time, r *request) *eximAnswer {
	t := d.transactions.find(now, r, true, func() *transaction { return begin(d.policy(), r) })
	d.enter(now, t, r)
	defer d.leave(now, t)
	if r.stage != atRcpt {
		defer d.transactions.finish(now, t)
	}
	switch {
	case r.exim.passed > t.passes:
		d.warn(t, "deferring a message, since some of its recipients were not seen here", "recipients", r.exim.passed, "seen", t.passes)
		return refuse(lostTrack())
	case r.stage == atRcpt && d.tooLateFor(t):
		return refuse(shuttingDown())
	case r.stage == atRcpt:
		return d.recipient(ctx, t, r)
	case r.stage == atData, r.stage == atPRDR:
		return d.message(ctx, now, t, r)
	default:
		d.warn(t, "postern.acl has sent an unknown protocol_state", "protocol_state", r.stage)
		return refuse(door.TryLater())
	}
}

func (d *eximDoor) recipient(ctx context.Context, t *transaction, r *request) *eximAnswer {
	if r.recipientCount >= maxEximRecipients {
		return refuse(door.Reply{Code: 452, Status: "4.5.3", Text: "Too many recipients"})
	}
	// If Exim has accepted the last one that passed, its list has grown.
	if last := len(t.slots) - 1; last >= 0 && t.slots[last].index >= r.recipientCount {
		t.keepSlots(ctx, t.slots[:last])
	}
	rcpt := address.ParseUnquoted(r.recipient)
	if namesBarePostmaster(r.exim.command) { // Exim has added a domain
		rcpt = address.Address{Local: "postmaster"}
	} else if srs.Tagged(rcpt) { // the address inside keeps its case
		rcpt = inOwnCase(rcpt, r.exim.command)
	}
	verdict := t.recipient(ctx, rcpt)
	if verdict.Reply.Refuses() {
		return refuse(verdict.Reply)
	}
	name := lowerASCII(r.recipient)
	t.passes++
	t.slots = append(t.slots, slot{rcpt, name, r.recipientCount, verdict.To})
	r.exim.noteDSN(&t.envelope, rcpt)
	answer := &eximAnswer{mayRelay: verdict.MayRelay, capped: verdict.Capped}
	answer.redirect(name, verdict.To) // so that an alias verifies
	return answer
}

func (t *transaction) keepSlots(ctx context.Context, slots []slot) {
	t.slots = slots
	accepted := make([]address.Address, len(slots))
	for i, s := range slots {
		accepted[i] = s.address
	}
	t.keepOnly(ctx, accepted...)
}

func (d *eximDoor) message(ctx context.Context, now time.Time, t *transaction, r *request) *eximAnswer {
	t.keepSlots(ctx, matchSlots(t.slots, r.exim.recipients))
	if len(t.slots) == 0 {
		d.warn(t, "a message was not judged: Exim's ACL accepted all its recipients without calling postern_rcpt")
		return &eximAnswer{}
	}
	content := r.eximContent(now)
	if len(content.Signatures) == 0 && r.exim.signers != "" {
		d.warn(t, "Exim found DKIM signatures and passed no results: acl_smtp_dkim must call postern_dkim")
		content.Signatures = unverified(r.exim.signers)
	}
	outcome := t.acl.Message(ctx, content)

	verdicts := make(map[address.Address]door.Verdict, len(outcome.Verdicts))
	for _, verdict := range outcome.Verdicts {
		verdicts[verdict.Recipient] = verdict
	}
	answer := &eximAnswer{outcome: outcome}
	for _, s := range t.slots {
		switch verdict := verdicts[s.address]; {
		case r.stage == atPRDR && verdict.Reply.Refuses() && !verdict.Dropped():
			answer.refuseOne(s.name, verdict.Reply)
		case outcome.Reply.Refuses():
			return refuse(outcome.Reply)
		case verdict.Dropped():
			answer.drop(s.name)
		case verdict.Reply.Refuses():
			d.warn(t, "deferring a message whose recipients need different replies: acl_smtp_data_prdr must call postern_prdr")
			return refuse(door.TryLater())
		default:
			answer.redirect(s.name, verdict.To)
			if verdict.Action != door.Accept {
				answer.fallBack(s, verdict.To)
			}
		}
	}
	return answer
}

// matchSlots finds the slot of each of Exim's recipients. It goes by name, and for
// an address that Exim's rewrite rules have changed since RCPT, by place. One with
// no slot was accepted by the operator's own ACL, and is none of our business.
func matchSlots(slots []slot, names []string) []slot {
	byName, byPlace := make(map[string]slot, len(slots)), map[int64]slot{}
	for _, s := range slices.Backward(slots) { // so that the first one wins
		byName[s.name] = s
		if !slices.Contains(names, s.name) {
			byPlace[s.index] = s
		}
	}
	var matched []slot
	for place, name := range names {
		s, found := byName[name]
		if !found {
			s, found = byPlace[int64(place)]
		}
		if found {
			matched = append(matched, slot{s.address, name, int64(place), s.aliases})
		}
	}
	return matched
}
