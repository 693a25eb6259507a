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
)

// The DNS's two ways of saying that mail to a domain can never be delivered.
var (
	ErrNullMX   = errors.New("the domain takes no mail (null MX)")
	ErrNoDomain = errors.New("the domain does not exist")
)

// exchangers returns a domain's MX hosts by preference, then name. A domain with
// no MX record, or an address literal, is its own (RFC 5321 §5.1).
func (p *Policies) exchangers(ctx context.Context, domain string) ([]resolver.Exchanger, error) {
	itself := []resolver.Exchanger{{Host: domain}}
	if _, literal := address.ParseIP(domain); literal {
		return itself, nil
	}
	hosts, err := resolver.MX(ctx, p.resolver, domain)
	if err != nil {
		return nil, err
	}
	if len(hosts) == 0 {
		answer, err := p.resolver.Lookup(ctx, domain, dns.TypeMX)
		if answer.NXDomain {
			return nil, ErrNoDomain
		}
		return itself, err
	}
	// A null MX beside real ones is a mistake (RFC 7505 §3); the real ones count.
	hosts = slices.DeleteFunc(hosts, func(mx resolver.Exchanger) bool { return mx.Host == "" })
	if len(hosts) == 0 {
		return nil, ErrNullMX
	}
	slices.SortFunc(hosts, func(a, b resolver.Exchanger) int {
		return cmp.Or(cmp.Compare(a.Preference, b.Preference), cmp.Compare(a.Host, b.Host))
	})
	return hosts, nil
}

// addresses also takes an address in place of a name, which some domains put in
// their MX records and other MTAs deliver to.
func (p *Policies) addresses(ctx context.Context, host string) ([]netip.Addr, error) {
	if ip, literal := address.ParseIP(host); literal {
		return []netip.Addr{ip}, nil
	}
	addrs, err := resolver.Addrs(ctx, p.resolver, host)
	if err == nil && len(addrs) == 0 {
		err = errors.New("it has no address")
	}
	return addrs, err
}
