// Package dane authenticates mail servers by their TLSA records (RFC 7672).
//
// A host whose zone is signed with DNSSEC can publish, at _25._tcp.HOST, the key
// that it uses or the CA that it gets its certificates from. Such a record also
// promises STARTTLS. Since the DNS proves that a record is absent too, a client
// that gets no answer must wait: that is what an attacker would want it to skip.
//
// This package judges one host. The caller must know whether the MX records that
// led to the host were signed as well (§2.2.1).
package dane

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/miekg/dns"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/net/resolver"
)

// State is what the DNS asks of a connection to a host (§2.2).
type State int

// The last three forbid any connection (§2.1.2).
const (
	Absent      State = iota // nothing: there is no signed TLSA record
	Unusable                 // TLS, with any certificate
	Usable                   // TLS, with a certificate that Verify accepts
	Failed                   // the TLSA lookup failed
	Unreachable              // the address lookup failed
	NoAddress                // there is nothing to connect to
)

// ErrNoAddress is for a name that has neither A nor AAAA records.
var ErrNoAddress = errors.New("it has no address")

// Host is what a host has published.
type Host struct {
	State State
	Err   error  // why there must be no connection
	Base  string // the name under which the records were found; it is sent as SNI (§8.1)
	// Target is where the host's CNAMEs lead, if it has any and all are signed.
	Target string

	records []record // the usable ones
}

// Lookup finds the TLSA records for a port of host.
func Lookup(ctx context.Context, r resolver.Resolver, host string, port uint16) Host {
	if _, literal := address.ParseIP(host); literal {
		return Host{}
	}
	ctx = resolver.Validated(ctx)
	addrs, err := anyAddresses(ctx, r, host)
	if err != nil {
		return Host{State: Unreachable, Err: err}
	}
	if len(addrs.Records) == 0 {
		return Host{State: NoAddress, Err: ErrNoAddress}
	}
	bases, err := baseDomains(ctx, r, host, addrs)
	if err != nil {
		return Host{State: Failed, Err: err}
	}
	found := lookUnder(ctx, r, bases, port)
	if addrs.Trust == resolver.Secure && addrs.Owner() != host {
		found.Target = addrs.Owner()
	}
	return found
}

// lookUnder takes the first of bases that has signed records.
func lookUnder(ctx context.Context, r resolver.Resolver, bases []string, port uint16) Host {
	for _, base := range bases {
		// A CNAME at this name is followed, and does not change the base (§2.2.3).
		answer, err := r.Lookup(ctx, fmt.Sprintf("_%d._tcp.%s", port, base), dns.TypeTLSA)
		if err != nil {
			return Host{State: Failed, Err: err}
		}
		if answer.Trust != resolver.Secure || len(answer.Records) == 0 {
			continue
		}
		if records := usable(answer.Records); len(records) > 0 {
			return Host{State: Usable, Base: base, records: records}
		}
		return Host{State: Unusable, Base: base}
	}
	return Host{}
}

func anyAddresses(ctx context.Context, r resolver.Resolver, host string) (resolver.Answer, error) {
	v4, err4 := r.Lookup(ctx, host, dns.TypeA)
	if len(v4.Records) > 0 {
		return v4, nil
	}
	v6, err6 := r.Lookup(ctx, host, dns.TypeAAAA)
	if len(v6.Records) > 0 {
		return v6, nil
	}
	return v6, cmp.Or(err4, err6)
}

// baseDomains gives the names to look under, in order (§2.2.2). An unsigned zone
// is not asked at all, since some of their servers fail on the type TLSA.
func baseDomains(ctx context.Context, r resolver.Resolver, host string, addrs resolver.Answer) ([]string, error) {
	expanded, secure := addrs.Owner(), addrs.Trust == resolver.Secure
	switch {
	case expanded == host && !secure:
		return nil, nil
	case expanded == host:
		return []string{host}, nil
	case secure:
		return []string{expanded, host}, nil
	}
	// The alias may be signed, though what it leads to is not (§2.1.3).
	alias, err := r.Lookup(ctx, host, dns.TypeCNAME)
	if alias.Trust != resolver.Secure {
		return nil, err
	}
	return []string{host}, nil
}

// String describes h to an operator.
func (h Host) String() string {
	switch h.State {
	case Absent:
		return "no signed TLSA record"
	case Unusable:
		return "TLS is required, but no TLSA record of " + h.Base + " is usable"
	case Usable:
		return "the certificate must match a TLSA record of " + h.Base
	}
	return "not used: " + h.Err.Error()
}
