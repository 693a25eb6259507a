package acl

import (
	"slices"

	"github.com/postern/postern/check"
	"github.com/postern/postern/internal/checks/configured"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/policy/condition"
)

func (t factTable) addCheck(name string, c *configured.Check) {
	needs := needsOf(c)
	add := func(member string, f condition.Fact[*walk]) {
		t.add("check."+name+"."+member, fact{Fact: f, needs: needs, check: name})
	}
	add("hit", condition.Fact[*walk]{Flag: func(w *walk) bool { return w.check(name).Hit }})
	add("score", condition.Fact[*walk]{Number: func(w *walk) float64 { return w.check(name).Score }})
	add("text", condition.Fact[*walk]{Text: func(w *walk) string { return w.check(name).Text }})
	add("symbols", condition.Fact[*walk]{Texts: func(w *walk) []string { return w.check(name).Symbols }})
	add("action", condition.Fact[*walk]{Text: func(w *walk) string { return w.check(name).Action }})
}

func needsOf(c *configured.Check) need {
	needs := needClient
	switch c.Needs() {
	case check.Recipient:
		needs |= needRecipient
	case check.Header:
		needs |= needHeader
	case check.Body:
		needs |= needBody
	}
	switch c.Role {
	case configured.Delegated:
		needs |= needCheck | needDelegated
	case configured.Plain:
		needs |= needCheck
	}
	return needs
}

// checkKey has a recipient only for a check that is asked about each.
type checkKey struct {
	name      string
	recipient address.Address
}

type checkResult struct {
	configured.Outcome
	err       error
	unscanned bool // the door sees no body, and its MTA passed no result in
}

func (w *walk) checkKey(name string) checkKey {
	if w.policy.services.Checks[name].Needs() == check.Recipient {
		return checkKey{name, w.address}
	}
	return checkKey{name: name}
}

// check gives a check's result to the rule that is being tried.
func (w *walk) check(name string) check.Result {
	c := w.policy.services.Checks[name]
	w.askChecks([]string{name})
	result := w.checks[w.checkKey(name)]
	switch {
	case result.unscanned:
		w.current.unscanned = true
		w.note("check " + name + " needs the body, and the MTA passed no result for it")
	case result.Oversize:
		w.note("the message is over the max_size of check " + name)
	case result.err != nil && c.IgnoreErrors:
		w.note("ignored: " + result.err.Error())
	case result.err != nil:
		w.failOn(result.err)
	case c.Needs() == check.Header || c.Needs() == check.Body:
		if _, given := w.content.Checks[name]; !given {
			w.needWholeHeader()
		}
	}
	if !w.current.rule.shadow {
		w.keepHeaders(c, result.Header)
	}
	return result.Result
}

func (w *walk) keepHeaders(c *configured.Check, fields []check.Field) {
	kept := &w.checkHeaders
	if c.Needs() == check.Recipient {
		kept = &w.rcpt.checkHeaders
	}
	for _, f := range fields {
		if field := message.Field(f); !slices.Contains(*kept, field) {
			*kept = append(*kept, field)
		}
	}
}

// askChecksAhead asks, side by side, the checks that this walk is sure to need:
// those of r, and of the rules below it up to the first that could end the walk.
func (w *walk) askChecksAhead(r *rule, below []*rule) {
	if len(r.sureChecks) == 0 {
		return
	}
	names := slices.Clone(r.sureChecks)
	for last := r; len(below) > 0 && (last.shadow || !last.endsWalk() && !last.throttles()); below = below[1:] {
		next := below[0]
		if w.passesOver(next) == "" && !w.tooEarlyFor(next) && !next.needs.any(needDelegated) && w.selectsQuietly(next) {
			names = append(names, next.sureChecks...)
		}
		last = next
	}
	w.askChecks(names)
}

func (w *walk) selectsQuietly(r *rule) bool {
	defer func(f *fault) { w.current.fault = f }(w.current.fault)
	return w.selects(r)
}

// askChecks asks those of the named checks that have not been asked yet.
func (w *walk) askChecks(names []string) {
	var asks []func()
	for _, name := range names {
		key := w.checkKey(name)
		if w.checks[key] != nil {
			continue
		}
		result := &checkResult{}
		remember(&w.checks, key, result)
		c := w.policy.services.Checks[name]
		given, isGiven := w.content.Checks[name]
		switch {
		case isGiven:
			result.Result = given
		case c.Needs() == check.Body && !w.hasBody():
			result.unscanned = true
		case c.Role == configured.DNSList && (w.trusted || w.isProxy):
		default:
			ctx, mail := w.deadline.context(), w.mailFor(c)
			asks = append(asks, func() { result.Outcome, result.err = c.Run(ctx, mail) })
		}
	}
	sideBySide(asks...)
}

func (w *walk) mailFor(c *configured.Check) *check.Mail {
	mail := &check.Mail{
		Client:   w.client,
		Hostname: w.policy.config.Hostname,
		Relayed:  w.relay != nil,
		Sender:   w.envelope.Sender.Quoted(),
		ID:       w.envelope.ID,
		QueueID:  w.envelope.QueueID,
		Size:     w.content.Size,
	}
	for _, rcpt := range w.recipients {
		mail.Recipients = append(mail.Recipients, rcpt.address.Quoted())
	}
	if c.Needs() == check.Recipient {
		mail.Recipient = w.address.Quoted()
	}
	if c.Needs() == check.Header || c.Needs() == check.Body {
		from, _ := w.header().From()
		mail.FromDomain = from.Domain
		for _, field := range w.header() {
			mail.Header = append(mail.Header, check.Field(field))
		}
	}
	if c.Needs() == check.Body {
		mail.Open = w.content.Message.Reader
	}
	return mail
}
