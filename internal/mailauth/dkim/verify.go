// Package dkim verifies and makes DKIM signatures (RFC 6376, RFC 8463), by which
// a domain answers for a message's body and some of its header. The body is
// streamed from the spool, so memory does not grow with it.
//
// go-msgauth's dkim serves the tests as a second opinion, but is not used here:
// it keeps private the canonical forms and key handling that ARC needs too, reads
// the body once for each signature, cannot be told which signatures to check
// first or what time it is, and refuses an l tag even if it covers the whole body.
package dkim

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/mailauth"
	"github.com/postern/postern/internal/mailauth/authres"
	"github.com/postern/postern/internal/mailauth/internal/signature"
	"github.com/postern/postern/internal/net/resolver"
)

// MaxSignatures is how many of a message's signatures are checked.
const MaxSignatures = 10

const fieldName = "DKIM-Signature"

// Signature is the outcome for one signature: Pass, Fail, Policy, TempError or
// PermError. Unless it passed, the rest is only what the message claims.
type Signature struct {
	mailauth.Outcome
	Domain   string // in canonical spelling
	Selector string
	Excerpt  string // the start of its b tag, to tell it from others (RFC 6008)
}

// Signatures are the outcomes for one message.
type Signatures []Signature

// Verify checks up to MaxSignatures of m's signatures side by side. Those of the
// domains nearest to From's come first, so that others cannot crowd them out.
func Verify(ctx context.Context, r resolver.Resolver, m *message.Message, now time.Time) Signatures {
	signed := signature.NewMessage(m)
	return mailauth.SideBySide(choose(m.Header, signed, now), func(c candidate) Signature {
		data := strings.Join(strings.Fields(c.Tags["b"]), "")
		return Signature{c.verify(ctx, r, signed), c.Domain, c.Selector, data[:min(len(data), 8)]}
	})
}

// choose keeps only the best so far, since a header can hold thousands.
func choose(header message.Header, signed *signature.Message, now time.Time) []candidate {
	fields := signed.Fields(strings.ToLower(fieldName))
	var from address.Address
	if len(fields) > 1 {
		from, _ = header.From() // without one, any order will do
	}
	var best []candidate
	for _, field := range fields {
		c := parse(field, now)
		c.rank = c.nearness(from.Domain)
		best = append(best, c)
		slices.SortStableFunc(best, func(a, b candidate) int { return cmp.Compare(b.rank, a.rank) })
		best = best[:min(len(best), MaxSignatures)]
	}
	return best
}

// candidate is a signature that may get checked.
type candidate struct {
	signature.Content
	flaw error
	rank int
}

func parse(field message.Field, now time.Time) candidate {
	content, err := signature.ParseContent(field)
	if err == nil {
		err = validate(content, now)
	}
	return candidate{Content: content, flaw: err}
}

// validate makes the checks of RFC 6376 §6.1.1 that ARC does not share.
func validate(c signature.Content, now time.Time) error {
	identity, hasIdentity := c.Tags["i"]
	expiry, expires, err := c.Tags.Number("x")
	switch {
	case err != nil:
		return err
	case c.Tags["v"] != "1":
		return errors.New("the v tag is not 1")
	case !slices.Contains(c.Names, "from"):
		return errors.New("the From header is not signed")
	case hasIdentity && (!strings.Contains(identity, "@") || !mailauth.Within(c.IdentityDomain(), c.Domain)):
		return errors.New("the i tag is outside the signing domain")
	case expires && expiry < now.Unix():
		return errors.New("it expired on " + time.Unix(expiry, 0).UTC().Format(time.DateOnly))
	}
	return nil
}

// nearness stands in for DMARC's alignment, which would cost lookups. It grows
// with each final label that the signer has in common with from.
func (c candidate) nearness(from string) int {
	if c.flaw != nil {
		return -1
	}
	if c.Domain == from {
		return len(from) + 1
	}
	for from != "" && !mailauth.Within(c.Domain, from) {
		_, from, _ = strings.Cut(from, ".")
	}
	return len(from)
}

func (c candidate) verify(ctx context.Context, r resolver.Resolver, m *signature.Message) mailauth.Outcome {
	if c.flaw != nil {
		return mailauth.PermError.Because("the signature is not valid: %v", c.flaw)
	}
	outcome := c.Verify(ctx, r, m)
	if outcome.Result == mailauth.Pass && len(m.Fields("from")) > 1 {
		// RFC 6376 §8.15: the reader may be shown one that was added later.
		return mailauth.Policy.Because("the message has more than one From header")
	}
	return outcome
}

// Domains lists, once each, the domains whose signatures verified.
func (s Signatures) Domains() []string {
	var domains []string
	for _, one := range s {
		if one.Result == mailauth.Pass && !slices.Contains(domains, one.Domain) {
			domains = append(domains, one.Domain)
		}
	}
	return domains
}

// Undecided returns the signatures whose domains may yet join Domains on a retry.
func (s Signatures) Undecided() Signatures {
	verified := s.Domains()
	return slices.DeleteFunc(slices.Clone(s), func(one Signature) bool {
		return one.Result != mailauth.TempError || slices.Contains(verified, one.Domain)
	})
}

// Methods returns the results for Authentication-Results (RFC 8601 §2.7.1).
func (s Signatures) Methods() []authres.Method {
	if len(s) == 0 {
		return []authres.Method{{Name: "dkim", Result: mailauth.None}}
	}
	methods := make([]authres.Method, len(s))
	for i, one := range s {
		methods[i] = authres.NewMethod("dkim", one.Outcome,
			authres.Property{Name: "header.d", Value: one.Domain},
			authres.Property{Name: "header.s", Value: one.Selector},
			authres.Property{Name: "header.b", Value: one.Excerpt})
	}
	return methods
}
