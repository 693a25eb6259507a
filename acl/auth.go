package acl

import (
	"context"
	"hash/fnv"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mailauth"
	"github.com/postern/postern/internal/mailauth/arc"
	"github.com/postern/postern/internal/mailauth/dkim"
	"github.com/postern/postern/internal/mailauth/dmarc"
	"github.com/postern/postern/internal/mailauth/spf"
	"github.com/postern/postern/internal/policy/door"
)

// authResults are computed when first needed, once a message.
type authResults struct {
	spf, guess *spf.Result
	dkim       *dkim.Signatures
	dmarc      *dmarc.Result
	arc        *arc.Result
}

func (c *compiler) compileAuthentication() {
	c.guess = spf.GuessRecord(c.config.SPF, c.problems)
	c.sealers = c.lists.Domains(c.config.ARC.TrustedSealers)
	if c.config.Message.AuthenticationResults || c.services.Report != nil {
		c.needs |= needSignatures
	}
	c.compileSigners()
}

func once[T any](slot **T, compute func() T) T {
	if *slot == nil {
		*slot = new(compute())
	}
	return **slot
}

func sideBySide(jobs ...func()) {
	mailauth.SideBySide(jobs, func(job func()) struct{} {
		job()
		return struct{}{}
	})
}

func (t *Transaction) spf() spf.Result {
	return once(&t.auth.spf, func() spf.Result { return t.checkSPF(t.deadline.dnsContext()) })
}

func (t *Transaction) checkSPF(ctx context.Context) spf.Result {
	services := t.policy.services
	query := spf.Query{IP: t.client.IP, Helo: t.client.Helo, Sender: t.envelope.Sender, Receiver: t.policy.config.Hostname, Now: services.Now()}
	if t.trusted {
		return spf.Result{Query: query, Outcome: mailauth.None.Because("the client is trusted")}
	}
	return spf.Check(ctx, services.Resolver, query)
}

func (t *Transaction) spfGuess() spf.Result {
	return once(&t.auth.guess, func() spf.Result {
		if t.trusted {
			return t.spf()
		}
		return spf.Guess(t.deadline.dnsContext(), t.policy.services.Resolver, t.spf(), t.policy.guess)
	})
}

// hasBody is false for a door that sees none, and for a message too large to keep.
func (t *Transaction) hasBody() bool {
	m := t.content.Message
	return m != nil && m.Body != nil && (t.role.local() || t.content.Size <= int64(t.policy.config.Message.MaxSize))
}

func (t *Transaction) dkim() dkim.Signatures {
	return once(&t.auth.dkim, func() dkim.Signatures {
		if t.hasBody() {
			return dkim.Verify(t.deadline.dnsContext(), t.policy.services.Resolver, t.content.Message, t.policy.services.Now())
		}
		var signatures dkim.Signatures
		for _, s := range t.content.Signatures {
			outcome := mailauth.Result(s.Result).Because("as verified by the MTA")
			signatures = append(signatures, dkim.Signature{Outcome: outcome, Domain: address.Domain(s.Domain), Selector: s.Selector})
		}
		return signatures
	})
}

func (t *Transaction) arc() arc.Result {
	return once(&t.auth.arc, func() arc.Result {
		if !t.hasBody() {
			return arc.Result{Outcome: mailauth.None.Because("the body was not seen")}
		}
		return arc.Validate(t.deadline.dnsContext(), t.policy.services.Resolver, t.content.Message)
	})
}

func (t *Transaction) dmarc() dmarc.Result {
	return once(&t.auth.dmarc, func() dmarc.Result {
		if t.trusted {
			return dmarc.Result{Outcome: mailauth.None.Because("the client is trusted"), Policy: dmarc.None, Disposition: dmarc.None}
		}
		if t.auth.spf == nil {
			ctx := t.deadline.dnsContext() // made here: the deadline is not for two goroutines
			sideBySide(func() { t.auth.spf = new(t.checkSPF(ctx)) }, func() { t.dkim() })
		}
		in := dmarc.Input{SPF: t.spf(), DKIM: t.dkim(), Sample: t.sample()}
		in.From, in.FromErr = t.header().From()
		result := dmarc.Check(t.deadline.dnsContext(), t.policy.services.Resolver, in)
		if failed := result.Result == mailauth.Fail || result.Result == mailauth.TempError; !failed || t.policy.sealers.Empty() {
			return result
		}
		if err := t.policy.sealers.Err(); err != nil {
			return result.Vouched(mailauth.Temporary(err))
		}
		return result.Vouched(t.arc().Vouch(t.policy.sealers.Contains, result.From))
	})
}

// sample places a message for DMARC's pct. It is a hash, not a random number,
// so that every door and every retry agree.
func (t *Transaction) sample() int {
	h := fnv.New32a()
	for _, name := range []string{"From", "Date", "Subject"} {
		_, _ = h.Write([]byte(t.header().Get(name))) // never fails
	}
	return int(h.Sum32() % 100)
}

// gateOnSPF is relay.require_spf.
func (t *Transaction) gateOnSPF() ruling {
	switch result := t.spf(); result.Result {
	case mailauth.Pass:
		return ruling{}
	case mailauth.TempError:
		return faultRuling(door.RuleGate, temporaryDNS(bySPF, result.Outcome))
	default:
		return relayDenied(door.ReasonSPF + " is on, and SPF is " + string(result.Result))
	}
}

func (t *Transaction) reportDMARC(outcome door.Outcome) {
	report := t.policy.services.Report
	if report == nil || t.trusted || t.content.Message == nil || t.content.HeaderCut || outcome.Reply.Temporary() {
		return
	}
	report(t.deadline.context(), door.Authenticated{
		Envelope: *t.envelope, Header: t.header(), Verdicts: outcome.Verdicts,
		DMARC: t.dmarc(), SPF: t.spf(), DKIM: t.dkim(), ARC: t.arc(),
	})
}
