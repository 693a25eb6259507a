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
	helo       *spf.Result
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

func sideBySide(jobs ...func()) {
	mailauth.SideBySide(jobs, func(job func()) struct{} {
		job()
		return struct{}{}
	})
}

// authenticate fills slot at the first call, within the time for one method.
func authenticate[T any](f *facts, slot **T, method func(context.Context) T) T {
	return once(slot, func() T {
		ctx, cancel := f.within(dnsTime)
		defer cancel()
		return method(ctx)
	})
}

func (f *facts) spf() spf.Result { return f.spfOf(&f.auth.spf, f.envelope.Sender) }

// spfHelo checks the HELO name, as is done for the null sender (RFC 7208 2.3).
func (f *facts) spfHelo() spf.Result {
	if f.envelope.Sender.IsNull() {
		return f.spf()
	}
	return f.spfOf(&f.auth.helo, address.Address{})
}

func (f *facts) spfOf(slot **spf.Result, sender address.Address) spf.Result {
	return authenticate(f, slot, func(ctx context.Context) spf.Result {
		query := spf.Query{IP: f.client.IP, Helo: f.client.Helo, Sender: sender, Receiver: f.policy.config.Hostname, Now: f.now()}
		if f.trusted {
			return spf.Result{Query: query, Outcome: mailauth.None.Because("the client is trusted")}
		}
		return spf.Check(ctx, f.policy.services.Resolver, query)
	})
}

func (f *facts) spfGuess() spf.Result {
	published := f.spf()
	return authenticate(f, &f.auth.guess, func(ctx context.Context) spf.Result {
		if f.trusted {
			return published
		}
		return spf.Guess(ctx, f.policy.services.Resolver, published, f.policy.guess)
	})
}

func (f *facts) dkim() dkim.Signatures {
	return authenticate(f, &f.auth.dkim, func(ctx context.Context) dkim.Signatures {
		if f.hasBody() {
			return dkim.Verify(ctx, f.policy.services.Resolver, f.content.Message, f.now())
		}
		var signatures dkim.Signatures
		for _, s := range f.content.Signatures {
			outcome := mailauth.Result(s.Result).Because("as verified by the MTA")
			signatures = append(signatures, dkim.Signature{Outcome: outcome, Domain: address.Domain(s.Domain), Selector: s.Selector})
		}
		return signatures
	})
}

func (f *facts) arc() arc.Result {
	return authenticate(f, &f.auth.arc, func(ctx context.Context) arc.Result {
		if !f.hasBody() {
			return arc.Result{Outcome: mailauth.None.Because("the body was not seen")}
		}
		return arc.Validate(ctx, f.policy.services.Resolver, f.content.Message)
	})
}

func (f *facts) dmarc() dmarc.Result {
	return once(&f.auth.dmarc, func() dmarc.Result {
		if f.trusted {
			return dmarc.Result{Outcome: mailauth.None.Because("the client is trusted"), Policy: dmarc.None, Disposition: dmarc.None}
		}
		if f.auth.spf == nil {
			sideBySide(func() { f.spf() }, func() { f.dkim() })
		}
		in := dmarc.Input{SPF: f.spf(), DKIM: f.dkim(), Sample: f.sample()}
		in.From, in.FromErr = f.header().From()
		ctx, cancel := f.within(dnsTime)
		defer cancel()
		result := dmarc.Check(ctx, f.policy.services.Resolver, in)
		if failed := result.Result == mailauth.Fail || result.Result == mailauth.TempError; !failed || f.policy.sealers.Empty() {
			return result
		}
		if err := f.policy.sealers.Err(); err != nil {
			return result.Vouched(mailauth.Temporary(err))
		}
		return result.Vouched(f.arc().Vouch(f.policy.sealers.Contains, result.From))
	})
}

// sample places a message for DMARC's pct. It is a hash, not a random number,
// so that every door and every retry agree.
func (f *facts) sample() int {
	h := fnv.New32a()
	for _, name := range []string{"From", "Date", "Subject"} {
		_, _ = h.Write([]byte(f.headerText(name))) // never fails
	}
	return int(h.Sum32() % 100)
}

func (f *facts) reportDMARC(outcome door.Outcome) {
	report := f.policy.services.Report
	if report == nil || f.trusted || f.content.Message == nil || f.content.HeaderCut || outcome.Reply.Temporary() {
		return
	}
	ctx, cancel := f.within(wholeStage)
	defer cancel()
	report(ctx, door.Authenticated{
		Envelope: *f.envelope, Header: f.header(), Verdicts: outcome.Verdicts,
		DMARC: f.dmarc(), SPF: f.spf(), DKIM: f.dkim(), ARC: f.arc(),
	})
}
