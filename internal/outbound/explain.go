package outbound

import (
	"context"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/safetext"
)

// Explain writes a domain's mode, where that came from, and its MX hosts in the
// order in which they are tried. It stores nothing, and connects to no MX.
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
	hosts, err := p.exchangers(ctx, domain)
	if err != nil {
		row("mx", "none: %v", err)
	}
	for _, mx := range hosts {
		row("mx", "%d %s: %s", mx.Preference, mx.Host, p.describeHost(ctx, mx.Host, policy))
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

func (p *Policies) describeHost(ctx context.Context, host string, policy Policy) string {
	if !policy.allows(host) {
		return "not used, as it is outside the MTA-STS policy"
	}
	addrs, err := p.addresses(ctx, host)
	if err != nil {
		return err.Error()
	}
	return strings.Trim(fmt.Sprint(addrs), "[]")
}
