package outbound

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/net/socketmap"
	"github.com/postern/postern/internal/outbound/dane"
	"github.com/postern/postern/internal/outbound/mtasts"
)

// Wiring is what an MTA's configuration lets it enforce. The MTA says so by the name
// of the map that it asks, since an answer that it cannot follow would stop its mail.
type Wiring int

// Each includes the one before.
const (
	ModesOnly     Wiring = iota
	DANE                 // it makes DNSSEC lookups
	STSAttributes        // Postfix 3.10: it takes an MTA-STS policy's details
)

// Map answers one socketmap's lookups.
type Map func(p *Policies, ctx context.Context, now time.Time, wiring Wiring, key string) socketmap.Reply

// ForPostfix is the Map for smtp_tls_policy_maps.
func (p *Policies) ForPostfix(ctx context.Context, now time.Time, wiring Wiring, key string) socketmap.Reply {
	// After NOTFOUND for a domain, Postfix asks for each ".parent". The first answer
	// has weighed those, and may come from an entry that exempts the domain from them.
	if strings.HasPrefix(key, ".") {
		return socketmap.Reply{Status: socketmap.NotFound}
	}
	hop, err := p.forNextHop(ctx, now, wiring, key)
	usable, failure := len(hop.hosts.names(dane.Usable)), hop.hosts.failure(dane.Failed)
	var value string
	switch {
	case err != nil:
		return socketmap.Reply{Status: socketmap.Temp, Text: err.Error()}
	case hop.Mode == config.RequireOCSP:
		return socketmap.Reply{Status: socketmap.Temp, Text: key + " needs require-ocsp, which Postfix cannot enforce; route it through relayd"}
	case usable > 0 && (usable == len(hop.hosts) || hop.Mode != config.Opportunistic):
		// Postfix has one level for all hosts. Under "dane", one without TLSA records
		// would get plain text, and so would all if Postfix's resolver did not validate.
		value = "dane-only"
	case hop.Mode == config.Opportunistic:
		// Postfix's own level then applies, which the wiring makes "dane".
		return socketmap.Reply{Status: socketmap.NotFound}
	case failure != nil:
		// Any level below would have Postfix use that host without its TLSA records.
		return socketmap.Reply{Status: socketmap.Temp, Text: failure.Error()}
	case hop.Mode == config.RequireTLS:
		value = "encrypt"
	case len(hop.allowed) == 0:
		value = "verify match=hostname servername=hostname"
	default:
		value = "secure match=" + strings.Join(hop.allowed, ":") + " servername=hostname"
		if wiring >= STSAttributes {
			value += stsAttributes(hop.domain, hop.sts.Known.Policy)
		}
	}
	return socketmap.Reply{Status: socketmap.OK, Text: value}
}

// maxPatterns keeps a reply within the 100,000 bytes that Postfix reads.
const maxPatterns = 100

// stsAttributes spells a policy as Postfix's TLSRPT_README asks. To an older Postfix
// they are an error. Nothing in them needs quoting, as the names have been checked.
func stsAttributes(domain string, sts mtasts.Policy) string {
	if len(sts.MX) > maxPatterns {
		return ""
	}
	text := " policy_type=sts policy_domain=" + domain
	lines := []string{"version: STSv1", "mode: " + string(sts.Mode)}
	for _, pattern := range sts.MX {
		text += " mx_host_pattern=" + pattern
		lines = append(lines, "mx: "+pattern)
	}
	for _, line := range append(lines, fmt.Sprint("max_age: ", int64(sts.MaxAge.Seconds()))) {
		text += " { policy_string = " + line + " }"
	}
	return text
}

// ForExim is the Map for outbound.transport. Its value suits ${extract}: "mode=MODE",
// then " mx=NAME:NAME" where only those hosts may be used, and " dane=NAME:NAME" where
// those may be used only if Exim validates their records. Exim judges each host by itself.
func (p *Policies) ForExim(ctx context.Context, now time.Time, wiring Wiring, key string) socketmap.Reply {
	hop, err := p.forNextHop(ctx, now, wiring, key)
	if err != nil {
		return socketmap.Reply{Status: socketmap.Temp, Text: err.Error()}
	}
	value := "mode=" + string(hop.Mode)
	list := func(key string, hosts []string) {
		// Exim calls a host by the name that its CNAMEs lead to.
		if names := plainNames(hop.hosts.withTargets(hosts)); len(names) > 0 {
			value += " " + key + "=" + strings.Join(names, ":")
		}
	}
	list("mx", hop.allowed)
	list("dane", hop.hosts.names(dane.Usable, dane.Unusable, dane.Failed, dane.Unreachable))
	return socketmap.Reply{Status: socketmap.OK, Text: value}
}

// plainNames keeps a stranger's MX record from adding words to an answer.
func plainNames(names []string) []string {
	return slices.DeleteFunc(names, func(name string) bool { return !address.ValidDomain(name) })
}

// nextHop is what the maps know of one.
type nextHop struct {
	Policy
	domain  string
	hosts   survey   // empty unless DANE can authenticate the next hop
	allowed []string // under MTA-STS, the names to which the hosts are limited; at least one
}

// forNextHop takes a smart host as its own policy domain (RFC 8461 §3.4).
func (p *Policies) forNextHop(ctx context.Context, now time.Time, wiring Wiring, key string) (nextHop, error) {
	domain, port, useMX := parseNextHop(key)
	policy, err := p.decide(ctx, now, domain, p.sts.Lookup)
	hop := nextHop{Policy: policy, domain: domain}
	sts, enforced := policy.enforced()
	useDANE := wiring >= DANE && !policy.exempt
	if err != nil || !enforced && !useDANE {
		return hop, err
	}
	mx, mxErr := itself(domain), error(nil)
	if useMX {
		mx, mxErr = p.exchangers(ctx, domain)
	}
	if useDANE {
		// A domain that takes no mail is the MTA's to bounce.
		if mxErr != nil && !errors.Is(mxErr, ErrNoDomain) && !errors.Is(mxErr, ErrNullMX) {
			return hop, mxErr
		}
		if mx.signed() {
			hop.hosts = p.survey(ctx, mx, port)
		}
	}
	err = hop.hosts.deadEnd(policy)
	if err != nil || !enforced {
		return hop, err
	}
	hop.allowed = slices.DeleteFunc(slices.Clone(sts.MX), func(pattern string) bool { return strings.HasPrefix(pattern, "*") })
	// Without the MX records, the MTA's own lookup decides among the policy's plain names.
	if mxErr == nil {
		err = hop.allowHosts(sts, mx)
	} else if len(hop.allowed) == 0 {
		err = mxErr
	}
	return hop, err
}

// allowHosts spells wildcards out as the hosts that they cover now, because an MTA's
// wildcard covers any depth, and MTA-STS's one label. A host under DANE needs no cover.
func (hop *nextHop) allowHosts(sts mtasts.Policy, mx mxSet) error {
	names := plainNames(hop.hosts.names(dane.Usable))
	for _, host := range mx.hosts {
		if sts.Allows(host.Host) {
			names = append(names, host.Host)
		}
	}
	// Postfix compares the names with the certificate alone, so it would not notice this.
	if len(names) == 0 {
		return fmt.Errorf("no MX of %s is in its MTA-STS policy", hop.domain)
	}
	for _, name := range names {
		if !slices.Contains(hop.allowed, name) {
			hop.allowed = append(hop.allowed, name)
		}
	}
	return nil
}

// parseNextHop reads "domain", "domain:port", "[host]" or "[host]:port". A port may be a name.
func parseNextHop(key string) (domain string, port uint16, useMX bool) {
	inside, bracketed := strings.CutPrefix(key, "[")
	end := ":"
	if bracketed {
		end = "]"
	}
	host, service, _ := strings.Cut(inside, end)
	number, _ := net.LookupPort("tcp", strings.TrimPrefix(service, ":")) // zero if there is none
	return address.Domain(host), cmp.Or(uint16(number), smtpPort), !bracketed
}
