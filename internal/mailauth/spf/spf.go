// Package spf checks whether a client may send mail for a domain (RFC 7208). The
// domain publishes a TXT record of mechanisms, each naming some addresses; the
// first that holds the client gives the result.
//
// The evaluator is written here because blitiri.com.ar/go/spf cannot be brought
// through the RFC's test suite from outside: it ignores exp=, and accepts records
// with syntax errors that the RFC makes permerror.
package spf

import (
	"cmp"
	"context"
	"net/netip"
	"strings"
	"time"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mailauth"
	"github.com/postern/postern/internal/net/resolver"
)

// Query is what is to be checked.
type Query struct {
	IP       netip.Addr // the original client; the zero value if it is unknown
	Helo     string
	Sender   address.Address
	Receiver string    // our host name
	Now      time.Time // for the t macro of explanations
}

// Identity says which name was checked.
type Identity string

const (
	MailFrom Identity = "mailfrom"
	Helo     Identity = "helo" // stands in for the null sender
)

// Result is the outcome of a check: any mailauth.Result but Policy.
type Result struct {
	mailauth.Outcome
	Query       Query
	Identity    Identity
	Domain      string // the one that was checked, in canonical spelling
	Explanation string // the domain's own words on a Fail, safe in a reply; often ""
}

// Check evaluates the record of the sender's domain. For the null sender, that
// is the HELO name (§2.4).
func Check(ctx context.Context, r resolver.Resolver, q Query) Result {
	return run(ctx, r, q, nil)
}

// Guess returns what checked would have been had its domain published record in
// place of nothing. Any other result is returned as it is. The domain never said
// this, so it must not count for DMARC or as leave to send a notice.
func Guess(ctx context.Context, r resolver.Resolver, checked Result, record *Record) Result {
	if checked.Result != mailauth.None {
		return checked
	}
	return run(ctx, r, checked.Query, record)
}

func run(ctx context.Context, r resolver.Resolver, q Query, guess *Record) Result {
	q.IP = q.IP.Unmap().WithZone("")
	result := Result{Query: q, Identity: MailFrom, Domain: q.Sender.Domain}
	if q.Sender.IsNull() {
		result.Identity, result.Domain = Helo, address.Domain(q.Helo)
	}
	if !q.IP.IsValid() {
		result.Outcome = mailauth.None.Because("the client's address is unknown")
		return result
	}
	if !checkable(result.Domain) {
		result.Outcome = mailauth.None.Because("%q is not a full domain name", result.Domain)
		return result
	}
	e := &evaluation{
		ctx: ctx, resolver: r, query: q, guessing: guess != nil,
		sender: address.Address{Local: cmp.Or(q.Sender.Local, "postmaster"), Domain: result.Domain}, // §4.3
	}
	var v verdict
	if guess != nil {
		v = e.apply(guess, result.Domain)
	} else {
		v = e.checkHost(result.Domain)
	}
	switch {
	case e.unconfirmed != nil && (v.Result == mailauth.Fail || v.Result == mailauth.SoftFail):
		// §5.5 lets a ptr that met a DNS error just not match, but mail must not
		// be refused for good on the strength of that.
		v.Outcome = mailauth.Temporary(e.unconfirmed)
	case v.Result == mailauth.Fail:
		result.Explanation = e.explain(v)
	}
	result.Outcome = v.Outcome
	return result
}

// checkable reports whether name may have a record: it is no address literal and
// has several labels (§4.3). The resolver deals with labels of a wrong length.
func checkable(name string) bool {
	dot := strings.LastIndexByte(name, '.')
	return dot > 0 && isTopLabel(name[dot+1:])
}
