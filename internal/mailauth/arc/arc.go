// Package arc validates an Authenticated Received Chain (RFC 8617). Forwarders
// and mailing lists break SPF and DKIM, so each may add a set of three fields:
// the results it saw on arrival, a signature over the message as it left, and a
// seal over all sets so far. A valid chain proves who said what. Anyone can seal,
// so what was said counts only from sealers that the operator trusts.
//
// No ARC library was to be had; the signatures are DKIM's, and share its code.
package arc

import (
	"context"
	"slices"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/mailauth"
	"github.com/postern/postern/internal/mailauth/authres"
	"github.com/postern/postern/internal/mailauth/dmarc"
	"github.com/postern/postern/internal/mailauth/internal/signature"
	"github.com/postern/postern/internal/net/resolver"
)

// Result is the state of a chain: None, Pass, Fail or TempError. §5.2.1 makes a
// DNS error a failure, but that would refuse mail which a retry could save.
type Result struct {
	mailauth.Outcome
	Sealer string // the latest sealer's domain; "" unless the chain passed

	sets []set // of a chain that passed or may yet, and whose signature covers From
	// organisation finds an organisational domain, within the context of Validate.
	organisation func(domain string) (string, error)
}

// Validate checks m's chain as §5.2 says: its structure, the latest message
// signature, and every seal.
func Validate(ctx context.Context, r resolver.Resolver, m *message.Message) Result {
	if m.Body == nil {
		return Result{Outcome: mailauth.None.Because("ARC needs the body, which this MTA does not send")}
	}
	signed := signature.NewMessage(m)
	sets, err := readChain(signed)
	if err != nil {
		return Result{Outcome: mailauth.Fail.Because("the chain is broken: %v", err)}
	}
	if len(sets) == 0 {
		return Result{Outcome: mailauth.None.Because("the message has no ARC sets")}
	}
	latest := sets[len(sets)-1]
	content, err := parseSignature(latest.signature)
	if err != nil {
		return Result{Outcome: mailauth.Fail.Because("the latest message signature is not valid: %v", err)}
	}
	result := Result{Outcome: verify(ctx, r, signed, content, sets)}
	if result.Result == mailauth.Pass {
		result.Sealer = latest.seal.Domain
	}
	// A sealer's word on From counts only if no one could have changed or added a From since.
	if result.Result != mailauth.Fail && slices.Contains(content.Names, "from") && len(signed.Fields("from")) == 1 {
		result.sets = sets
		result.organisation = func(domain string) (string, error) { return dmarc.OrganisationalDomain(ctx, r, domain) }
	}
	return result
}

// verify starts at the newest seal and stops at a failure. So a made-up chain
// costs few lookups, and one that only claims a trusted sealer fails before its
// maker's own DNS can leave it undecided.
func verify(ctx context.Context, r resolver.Resolver, m *signature.Message, content signature.Content, sets []set) mailauth.Outcome {
	for n := len(sets); n > 0; n-- {
		if outcome := sets[n-1].seal.Verify(ctx, r, sealDigest(sets[:n])); outcome.Result != mailauth.Pass {
			return broken(outcome, "seal", n)
		}
	}
	if outcome := verifyContent(ctx, r, m, content); outcome.Result != mailauth.Pass {
		return broken(outcome, "message signature", len(sets))
	}
	return mailauth.Pass.Because("the chain is whole up to seal %d, by %s", len(sets), sets[len(sets)-1].seal.Domain)
}

// verifyContent reads a missing c tag as DKIM's "simple/simple" (§4.1.2), and
// failing that as "relaxed/relaxed", which sealers built on the drafts mean by it.
func verifyContent(ctx context.Context, r resolver.Resolver, m *signature.Message, content signature.Content) mailauth.Outcome {
	outcome := content.Verify(ctx, r, m)
	if _, stated := content.Tags["c"]; stated || outcome.Result != mailauth.Fail {
		return outcome
	}
	content.HeaderCanon, content.BodyCanon = signature.Relaxed, signature.Relaxed
	return content.Verify(ctx, r, m)
}

// broken is the chain's outcome when one of its signatures did not pass.
func broken(cause mailauth.Outcome, what string, instance int) mailauth.Outcome {
	if cause.Result == mailauth.TempError {
		return cause
	}
	return mailauth.Fail.Because("%s %d: %s", what, instance, cause.Reason)
}

// Vouch says whether a trusted sealer saw DMARC pass for the From domain: Pass if
// so, TempError if that hangs on a lookup that failed, and else None. Some sealers
// record the organisational domain, whose policy they applied, in place of From's.
//
// It looks back from the latest set only as far as every sealer is trusted. A
// later stranger could have replaced the message and still left a valid chain.
func (r Result) Vouch(trusted func(domain string) bool, from string) mailauth.Outcome {
	word := mailauth.None.Because("no trusted ARC sealer saw DMARC pass for %s", from)
	for _, s := range slices.Backward(r.sets) {
		if !trusted(s.seal.Domain) {
			break
		}
		passed, err := r.standsFor(s.passedDomain(), from)
		switch {
		case err != nil:
			word = mailauth.Temporary(err)
		case passed && r.Result == mailauth.TempError:
			return r.Outcome
		case passed:
			return mailauth.Pass.Because("the trusted ARC sealer %s saw DMARC pass for %s", s.seal.Domain, from)
		}
	}
	return word
}

// standsFor reports whether recorded is from, or its organisational domain.
func (r Result) standsFor(recorded, from string) (bool, error) {
	if recorded == "" || !mailauth.Within(from, recorded) {
		return false, nil
	}
	if recorded == from {
		return true, nil
	}
	organisation, err := r.organisation(from)
	return organisation == recorded, err
}

// passedDomain returns the domain for which the set records a DMARC pass, or "".
// It wants every DMARC result in the set to agree, in case a sealer has copied a
// forged one beside its own.
func (s set) passedDomain() string {
	var passed string
	for _, method := range authres.Parse(s.results.Unfolded()) {
		if method.Name != "dmarc" {
			continue
		}
		domain := address.Domain(method.Property("header.from"))
		if method.Result != mailauth.Pass || domain == "" || passed != "" && domain != passed {
			return ""
		}
		passed = domain
	}
	return passed
}

// Method returns the result for Authentication-Results (§6).
func (r Result) Method() authres.Method {
	method := authres.NewMethod("arc", r.Outcome)
	if r.Result == mailauth.Pass {
		method.Comment = r.Reason
	}
	return method
}
