package outbound

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/net/resolver"
	"github.com/postern/postern/internal/net/socketmap"
	"github.com/postern/postern/internal/outbound/mtasts"
)

// ForPostfix is the map "tls", for smtp_tls_policy_maps.
func (p *Policies) ForPostfix(ctx context.Context, now time.Time, key string) socketmap.Reply {
	// After NOTFOUND for a domain, Postfix asks for each ".parent". The first answer
	// has weighed those, and may come from an entry that exempts the domain from them.
	if strings.HasPrefix(key, ".") {
		return socketmap.Reply{Status: socketmap.NotFound}
	}
	policy, names, err := p.forNextHop(ctx, now, key)
	var value string
	switch {
	case err != nil:
		return socketmap.Reply{Status: socketmap.Temp, Text: err.Error()}
	case policy.Mode == config.Opportunistic:
		// Postfix's own level then applies, which may be "dane".
		return socketmap.Reply{Status: socketmap.NotFound}
	case policy.Mode == config.RequireOCSP:
		return socketmap.Reply{Status: socketmap.Temp, Text: key + " needs require-ocsp, which Postfix cannot enforce; route it through relayd"}
	case policy.Mode == config.RequireTLS:
		value = "encrypt"
	case len(names) == 0:
		value = "verify match=hostname servername=hostname"
	default:
		value = "secure match=" + strings.Join(names, ":") + " servername=hostname"
	}
	return socketmap.Reply{Status: socketmap.OK, Text: value}
}

// ForExim is the map "tls_exim". Its value suits ${extract}: "mode=MODE", and
// " mx=NAME:NAME" where only those hosts may be used.
func (p *Policies) ForExim(ctx context.Context, now time.Time, key string) socketmap.Reply {
	policy, names, err := p.forNextHop(ctx, now, key)
	if err != nil {
		return socketmap.Reply{Status: socketmap.Temp, Text: err.Error()}
	}
	value := "mode=" + string(policy.Mode)
	if len(names) > 0 {
		value += " mx=" + strings.Join(names, ":")
	}
	return socketmap.Reply{Status: socketmap.OK, Text: value}
}

// forNextHop returns the policy, and under MTA-STS at least one name to which it
// limits the hosts. A smart host is its own policy domain (RFC 8461 §3.4).
func (p *Policies) forNextHop(ctx context.Context, now time.Time, key string) (Policy, []string, error) {
	domain, useMX := parseNextHop(key)
	policy, err := p.decide(ctx, now, domain, p.sts.Lookup)
	sts, enforced := policy.enforced()
	if err != nil || !enforced {
		return policy, nil, err
	}
	names, err := p.namesUnder(ctx, sts, domain, useMX)
	return policy, names, err
}

// namesUnder spells wildcards out as the hosts that they cover now, because an
// MTA's wildcard covers any depth, and MTA-STS's one label.
func (p *Policies) namesUnder(ctx context.Context, sts mtasts.Policy, domain string, useMX bool) ([]string, error) {
	names := slices.DeleteFunc(slices.Clone(sts.MX), func(pattern string) bool { return strings.HasPrefix(pattern, "*") })
	hosts := []resolver.Exchanger{{Host: domain}}
	if useMX {
		found, err := p.exchangers(ctx, domain)
		switch {
		case err == nil:
			hosts = found
		case len(names) == 0:
			return nil, err
		default:
			return names, nil // the MTA's own lookup decides the rest
		}
	}
	// Postfix compares the names with the certificate alone, so it would not notice this.
	hosts = slices.DeleteFunc(hosts, func(mx resolver.Exchanger) bool { return !sts.Allows(mx.Host) })
	if len(hosts) == 0 {
		return nil, fmt.Errorf("no MX of %s is in its MTA-STS policy", domain)
	}
	for _, mx := range hosts {
		if !slices.Contains(names, mx.Host) {
			names = append(names, mx.Host)
		}
	}
	return names, nil
}

// parseNextHop reads "domain", "domain:port", "[host]" or "[host]:port".
func parseNextHop(key string) (domain string, useMX bool) {
	if inside, bracketed := strings.CutPrefix(key, "["); bracketed {
		host, _, _ := strings.Cut(inside, "]")
		return address.Domain(host), false
	}
	host, _, _ := strings.Cut(key, ":")
	return address.Domain(host), true
}
