package outbound

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/safetext"
	"github.com/postern/postern/internal/net/resolver"
	"github.com/postern/postern/internal/outbound/dane"
)

// Explain writes a domain's mode, where that came from, whether DANE applies, and its
// MX hosts in the order in which they are tried. It stores nothing, and connects to no MX.
func (p *Policies) Explain(ctx context.Context, now time.Time, domain string, w io.Writer) error {
	if _, literal := address.ParseIP(domain); !literal && !address.ValidDomain(domain) {
		return fmt.Errorf("%q is not a domain", domain)
	}
	domain = address.Domain(domain)
	var text strings.Builder
	row := func(label, format string, args ...any) {
		fmt.Fprintf(&text, "%-8s %s\n", label, safetext.Line(fmt.Sprintf(format, args...)))
	}
	row("domain", "%s", domain)
	policy, err := p.decide(ctx, now, domain, p.sts.Peek)
	if err != nil {
		row("mode", "unknown, so mail waits: %v", err)
	} else {
		row("mode", "%s, from %s", policy.Mode, policy.Source)
		row("mta-sts", "%s", p.describeSTS(domain, policy))
	}
	mx, err := p.exchangers(ctx, domain)
	hosts := make(survey, len(mx.hosts))
	if !policy.exempt {
		hosts = p.survey(ctx, mx, smtpPort)
	}
	if err != nil {
		row("mx", "none: %v", err)
	} else {
		row("dane", "%s", describeDANE(policy, mx, hosts))
	}
	for i, host := range mx.hosts {
		row("mx", "%d %s: %s", host.Preference, host.Host, p.describeHost(ctx, policy, mx, host.Host, hosts[i].Host))
	}
	_, err = io.WriteString(w, text.String())
	return err
}

func (p *Policies) describeSTS(domain string, policy Policy) string {
	if _, overridden := p.override(domain); overridden {
		return "not asked, as outbound.domains decides"
	}
	if !p.config.MTASTS {
		return "off"
	}
	text := "no policy"
	if known := policy.sts.Known; known != nil {
		text = fmt.Sprintf("%s, id %s, for %v, until %s", known.Mode, known.ID, known.MX, known.Expires().UTC().Format(time.RFC3339))
	}
	if policy.sts.Fault != nil {
		text += fmt.Sprintf(" (cannot get the current one: %v)", policy.sts.Fault)
	}
	return text
}

func describeDANE(policy Policy, mx mxSet, hosts survey) string {
	usable := len(hosts.names(dane.Usable))
	switch {
	case policy.exempt:
		return "left to the MTA, as outbound.domains decides"
	case mx.trust == resolver.Hearsay:
		return "no: the resolver validates DNSSEC, but is neither on loopback nor in dns.trusted"
	case !mx.signed() && usable > 0:
		return "only besides the mode, as the MX records are not signed"
	case !mx.signed():
		return "no: the MX records are not signed, or the resolver does not validate DNSSEC"
	case usable > 0:
		return fmt.Sprintf("applies to %d of %d hosts, and comes before the mode and MTA-STS", usable, len(hosts))
	case hosts.failure(dane.Failed, dane.Unreachable) != nil:
		return "unknown, as a lookup failed"
	}
	return "no: no host has a usable TLSA record"
}

func (p *Policies) describeHost(ctx context.Context, policy Policy, mx mxSet, host string, published dane.Host) string {
	_, err := policy.demandOn(mx, host, published)
	if refusal, ok := errors.AsType[TLSError](err); ok && errors.Is(refusal.error, errOutsideSTS) {
		return "not used, as it is outside the MTA-STS policy"
	}
	addrs, err := p.addresses(ctx, host)
	if err != nil {
		return err.Error()
	}
	text := strings.Trim(fmt.Sprint(addrs), "[]")
	if published.State != dane.Absent {
		text += "; " + published.String()
	}
	return text
}
