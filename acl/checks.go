package acl

import (
	"golang.org/x/text/unicode/norm"

	"github.com/postern/postern/check"
	"github.com/postern/postern/internal/checks/configured"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/policy/condition"
)

func (all factTable) addCheck(name string, c *configured.Check) {
	needs := needsOf(c)
	add := func(member string, f condition.Fact[*trial]) {
		all.add("check."+name+"."+member, fact{Fact: f, needs: needs, check: name})
	}
	add("hit", condition.Fact[*trial]{Flag: func(t *trial) bool { return t.check(name).Hit }})
	add("score", condition.Fact[*trial]{Number: func(t *trial) float64 { return t.check(name).Score }})
	add("text", condition.Fact[*trial]{Text: func(t *trial) string { return norm.NFC.String(t.check(name).Text) }})
	add("symbols", condition.Fact[*trial]{Texts: func(t *trial) []string { return composed(t.check(name).Symbols) }})
	add("action", condition.Fact[*trial]{Text: func(t *trial) string { return t.check(name).Action }})
}

func composed(texts []string) []string {
	all := make([]string, len(texts))
	for i, text := range texts {
		all[i] = norm.NFC.String(text)
	}
	return all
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
	if c.ReadsLinks {
		needs |= needLinks | needBytes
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
	spoolErr  error // our own fault, which the check's on_error does not cover
	unscanned bool  // the door sees no body, and its MTA passed no result in
}

func (t *trial) checkKey(name string) checkKey {
	if t.policy.services.Checks[name].Needs() == check.Recipient {
		return checkKey{name, t.address}
	}
	return checkKey{name: name}
}

// check gives a check's result to the rule that is being tried.
func (t *trial) check(name string) check.Result {
	c := t.policy.services.Checks[name]
	t.askChecks([]string{name})
	result := t.checks[t.checkKey(name)]
	switch {
	case result.unscanned:
		// Without an earlier fault of ours, the condition might not have come this far.
		t.unscanned = t.unscanned || t.fault == nil || t.fault.theirs
		t.note("check " + name + " needs the body, and the MTA passed no result for it")
	case result.spoolErr != nil:
		t.failOn(result.spoolErr)
	case result.Oversize:
		t.note("the message is over the max_size of check " + name)
	case result.err != nil && c.IgnoreErrors:
		t.note("ignored: " + result.err.Error())
	case result.err != nil:
		t.failOn(result.err)
	case c.Needs() == check.Header || c.Needs() == check.Body:
		if _, given := t.content.Checks[name]; !given {
			t.needWholeHeader()
		}
	}
	if !t.rule.shadow {
		t.keepHeaders(c, result.Header)
	}
	return result.Result
}

func (t *trial) keepHeaders(c *configured.Check, fields []check.Field) {
	kept := &t.checkHeaders
	if c.Needs() == check.Recipient {
		kept = &t.rcpt.checkHeaders
	}
	for _, f := range fields {
		kept.add(message.Field(f))
	}
}

func (t *trial) hasYetToAsk(name string) bool { return t.checks[t.checkKey(name)] == nil }

// askChecks asks those of the named checks that have not been asked yet.
func (t *trial) askChecks(names []string) {
	var asks []func()
	for _, name := range names {
		key := t.checkKey(name)
		if t.checks[key] != nil {
			continue
		}
		result := &checkResult{}
		remember(&t.checks, key, result)
		c := t.policy.services.Checks[name]
		given, isGiven := t.content.Checks[name]
		switch {
		case isGiven:
			result.Result = given
		case c.Needs() == check.Body && !t.hasBody():
			result.unscanned = true
		case c.Role == configured.DNSList && (t.trusted || t.isProxy):
		case c.ReadsLinks && t.scanParts().err != nil:
			result.spoolErr = t.scanParts().err
		default:
			mail := t.mailFor(c)
			asks = append(asks, func() {
				ctx, cancel := t.within(wholeStage)
				defer cancel()
				if c.ReadsLinks {
					ctx = configured.WithLinks(ctx, t.scanned.Domains)
				}
				result.Outcome, result.err = c.Run(ctx, mail)
			})
		}
	}
	sideBySide(asks...)
}

func (t *trial) mailFor(c *configured.Check) *check.Mail {
	mail := &check.Mail{
		Client:   t.client,
		Hostname: t.policy.config.Hostname,
		Relayed:  t.relay != nil,
		Sender:   t.envelope.Sender.Quoted(),
		ID:       t.envelope.ID,
		QueueID:  t.envelope.QueueID,
		Size:     t.content.Size,
	}
	for _, rcpt := range t.recipients {
		mail.Recipients = append(mail.Recipients, rcpt.address.Quoted())
	}
	if c.Needs() == check.Recipient {
		mail.Recipient = t.address.Quoted()
	}
	if c.Needs() == check.Header || c.Needs() == check.Body {
		mail.FromDomain = t.author().Domain
		for _, field := range t.header() {
			mail.Header = append(mail.Header, check.Field(field))
		}
	}
	if c.Needs() == check.Body {
		mail.Open = t.content.Message.Reader
	}
	return mail
}
