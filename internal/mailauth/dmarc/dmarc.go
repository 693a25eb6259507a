// Package dmarc judges whether a message really comes from the domain in its
// From header (RFC 9989). It does if SPF or a DKIM signature passed for an
// aligned domain: the same one, or by default any of the same organisation. The
// domain's record, at _dmarc.DOMAIN or found by a walk up the DNS tree, says what
// its owner wants done otherwise. Acting on that is left to the rules.
//
// go-msgauth's package of this name is not used: it refuses ordinary records, and
// has neither the walk nor alignment.
package dmarc

import (
	"context"
	"slices"

	"github.com/miekg/dns"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mailauth"
	"github.com/postern/postern/internal/mailauth/authres"
	"github.com/postern/postern/internal/mailauth/dkim"
	"github.com/postern/postern/internal/mailauth/spf"
	"github.com/postern/postern/internal/net/resolver"
)

// Input is what is known of a message.
type Input struct {
	From    address.Address // From and FromErr are what message.Header.From returns
	FromErr error
	SPF     spf.Result      // never a guess
	DKIM    dkim.Signatures // only Outcome and Domain are read
	Sample  int             // 0 to 99; the policy applies in full if this is below pct
}

// Override is why a failure's disposition is milder than the policy, spelt as
// aggregate reports do.
type Override string

const (
	TestMode         Override = "policy_test_mode"
	SampledOut       Override = "sampled_out"
	TrustedForwarder Override = "trusted_forwarder"
)

// Result is the outcome of DMARC: None, Pass, Fail, TempError or PermError.
type Result struct {
	mailauth.Outcome
	From        string  // the From header's domain
	Domain      string  // whose record was used; "" if none was
	Record      *Record // nil if none was used
	Policy      Policy  // the record's p, sp or np, whichever applies; else None
	Disposition Policy  // what the owner asks for this message; None unless it failed
	Override    Override

	SPFAligned, DKIMAligned bool // that method passed for an aligned domain
}

// Check evaluates DMARC for a message.
func Check(ctx context.Context, r resolver.Resolver, in Input) Result {
	result := Result{Policy: None, Disposition: None}
	if in.FromErr != nil {
		result.Outcome = mailauth.PermError.Because("%v", in.FromErr)
		return result
	}
	if !address.ValidDomain(in.From.Domain) {
		result.Outcome = mailauth.PermError.Because("the From address has no valid domain")
		return result
	}
	result.From = in.From.Domain
	t := newTree(ctx, r)
	domain, record, err := t.discover(result.From)
	switch {
	case err != nil:
		result.Outcome = mailauth.Temporary(err)
		result.passWithoutRecord(in)
	case record == nil && t.conflict != "":
		result.Outcome = mailauth.None.Because("%s has several DMARC records, so none counts", t.conflict)
	case record == nil:
		result.Outcome = mailauth.None.Because("%s has no DMARC record", result.From)
	case record.unusable:
		result.Outcome = mailauth.None.Because("the DMARC record of %s has no valid policy", domain)
	default:
		result.Domain, result.Record = domain, record
		result.authenticate(t, in)
		result.applyPolicy(ctx, r, in.Sample)
	}
	return result
}

// passWithoutRecord settles a result whose record could not be fetched. A pass for
// the From domain itself is aligned in either mode (§4.4), so no record could
// make the message fail.
func (r *Result) passWithoutRecord(in Input) {
	r.SPFAligned = in.SPF.Result == mailauth.Pass && in.SPF.Domain == r.From
	r.DKIMAligned = slices.ContainsFunc(in.DKIM, func(s dkim.Signature) bool { return s.Result == mailauth.Pass && s.Domain == r.From })
	if r.SPFAligned || r.DKIMAligned {
		r.Outcome = mailauth.Pass.Because("SPF or DKIM passed for %s itself, so its record is not needed: %s", r.From, r.Reason)
	}
}

// authenticate looks for an aligned pass. Failing that, anything that might have
// been one makes the result temporary.
func (r *Result) authenticate(t *tree, in Input) {
	r.Outcome = mailauth.Fail.Because("neither SPF nor DKIM passed for a domain aligned with %s", r.From)
	weigh := func(method string, outcome mailauth.Outcome, domain string, mode Alignment) bool {
		undecided := outcome.Result == mailauth.TempError && r.Result != mailauth.Pass
		if outcome.Result != mailauth.Pass && !undecided {
			return false
		}
		aligned, err := t.aligned(domain, r.From, mode)
		if err != nil {
			outcome = mailauth.Temporary(err)
		}
		switch {
		case !aligned && err == nil:
		case outcome.Result == mailauth.Pass:
			r.Outcome = mailauth.Pass.Because("%s passed for %s, which is aligned with %s", method, domain, r.From)
			return true
		case r.Result != mailauth.Pass && !r.Ours: // a fault of ours outranks one of theirs
			r.Outcome = mailauth.TempError.Because("%s for %s is undecided: %s", method, domain, outcome.Reason)
			r.Ours = outcome.Ours
		}
		return false
	}
	r.SPFAligned = weigh("SPF", in.SPF.Outcome, in.SPF.Domain, r.Record.SPFAlignment)
	for _, s := range in.DKIM {
		r.DKIMAligned = r.DKIMAligned || weigh("DKIM", s.Outcome, s.Domain, r.Record.DKIMAlignment)
	}
}

func (r *Result) applyPolicy(ctx context.Context, res resolver.Resolver, sample int) {
	var err error
	r.Policy, err = r.choosePolicy(ctx, res)
	switch {
	case r.Result != mailauth.Fail:
	case err != nil:
		r.Outcome = mailauth.Temporary(err)
	case r.Policy == None:
	case r.Record.Testing:
		r.Disposition, r.Override = r.Policy.lowered(), TestMode
	case sample >= r.Record.Percent: // RFC 7489 §6.6.4
		r.Disposition, r.Override = r.Policy.lowered(), SampledOut
	default:
		r.Disposition = r.Policy
	}
}

// choosePolicy picks among p, sp and np (§4.10.1).
func (r *Result) choosePolicy(ctx context.Context, res resolver.Resolver) (Policy, error) {
	if r.Domain == r.From {
		return r.Record.Policy, nil
	}
	if r.Record.NonexistentPolicy == r.Record.SubdomainPolicy {
		return r.Record.SubdomainPolicy, nil
	}
	answer, err := res.Lookup(ctx, r.From, dns.TypeA)
	if answer.NXDomain {
		return r.Record.NonexistentPolicy, nil
	}
	return r.Record.SubdomainPolicy, err
}

// Vouched returns the result once a trusted forwarder's word, from
// arc.Result.Vouch, is taken into account. Its Pass turns a failure or a doubt
// into a Pass, and its TempError leaves a failure undecided. SPFAligned and
// DKIMAligned stay as they were, for reports.
func (r Result) Vouched(word mailauth.Outcome) Result {
	failed, undecided := r.Result == mailauth.Fail, r.Result == mailauth.TempError
	switch {
	case word.Result == mailauth.Pass && (failed || undecided):
		r.Outcome, r.Disposition, r.Override = word, None, TrustedForwarder
	case word.Result == mailauth.TempError && failed:
		r.Outcome, r.Disposition, r.Override = word, None, ""
	}
	return r
}

// Method returns the result for Authentication-Results.
func (r Result) Method() authres.Method {
	method := authres.NewMethod("dmarc", r.Outcome, authres.Property{Name: "header.from", Value: r.From})
	if r.Result == mailauth.Fail {
		method.Properties = append(method.Properties, authres.Property{Name: "policy.dmarc", Value: string(r.Disposition)})
	}
	if r.Override == TrustedForwarder {
		method.Comment = r.Reason
	}
	return method
}
