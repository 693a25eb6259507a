package outbound

import (
	"cmp"
	"context"
	"errors"
	"net/netip"
	"slices"

	"github.com/miekg/dns"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/net/resolver"
	"github.com/postern/postern/internal/outbound/dane"
)

// The DNS's two ways of saying that mail to a domain can never be delivered.
var (
	ErrNullMX   = errors.New("the domain takes no mail (null MX)")
	ErrNoDomain = errors.New("the domain does not exist")
)

// mxSet is the hosts of a next hop.
type mxSet struct {
	hosts []resolver.Exchanger
	names []string // the next hop, and the name that its CNAMEs lead to
	trust resolver.Trust
}

// itself is for a next hop that is not looked up, and so cannot be forged.
func itself(host string) mxSet {
	return mxSet{hosts: []resolver.Exchanger{{Host: host}}, names: []string{host}, trust: resolver.Secure}
}

// signed tells whether DANE, by authenticating a host, authenticates the next hop
// (RFC 7672 §2.2.1).
func (mx mxSet) signed() bool { return mx.trust == resolver.Secure }

// exchangers returns a domain's MX hosts by preference, then name. A domain with
// no MX record, or an address literal, is its own (RFC 5321 §5.1).
func (p *Policies) exchangers(ctx context.Context, domain string) (mxSet, error) {
	mx := itself(domain)
	if _, literal := address.ParseIP(domain); literal {
		return mx, nil
	}
	answer, err := p.resolver.Lookup(resolver.Validated(ctx), domain, dns.TypeMX)
	mx.trust = answer.Trust
	switch {
	case err != nil:
		return mxSet{}, err
	case answer.NXDomain:
		return mxSet{}, ErrNoDomain
	case len(answer.Records) == 0:
		return mx, nil
	}
	mx.names = append(mx.names, answer.Owner())
	// A null MX beside real ones is a mistake (RFC 7505 §3); the real ones count.
	mx.hosts = slices.DeleteFunc(answer.Exchangers(), func(host resolver.Exchanger) bool { return host.Host == "" })
	if len(mx.hosts) == 0 {
		return mxSet{}, ErrNullMX
	}
	slices.SortFunc(mx.hosts, func(a, b resolver.Exchanger) int {
		return cmp.Or(cmp.Compare(a.Preference, b.Preference), cmp.Compare(a.Host, b.Host))
	})
	return mx, nil
}

// addresses also takes an address in place of a name, which some domains put in
// their MX records and other MTAs deliver to.
func (p *Policies) addresses(ctx context.Context, host string) ([]netip.Addr, error) {
	if ip, literal := address.ParseIP(host); literal {
		return []netip.Addr{ip}, nil
	}
	addrs, err := resolver.Addrs(resolver.Validated(ctx), p.resolver, host)
	if err == nil && len(addrs) == 0 {
		err = dane.ErrNoAddress
	}
	return addrs, err
}
