// Package outbound says how mail may leave, and finds it a way out.
//
// Each recipient domain has a TLS mode: its entry in [outbound.domains], or else
// the default, raised by the MTA-STS policy that the domain publishes. Policies
// answers that one question for three askers. Postfix and Exim ask over a
// socketmap and enforce the answer with their own SMTP clients; relayd enforces
// it with this package's Client. Whoever cannot meet a mode defers the mail, and
// never tries a weaker one.
//
// DANE comes before the mode. A host with signed TLSA records must match them, and
// MTA-STS cannot excuse it (RFC 8461 §2). If the MX records are signed too, a match
// is all the proof of identity that the host needs.
package outbound

import (
	"context"
	"fmt"
	"log/slog"
	"time"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/net/resolver"
	"github.com/postern/postern/internal/outbound/mtasts"
)

// Policy is how mail to one domain must travel.
type Policy struct {
	Mode   config.TLSMode
	Source string // the key or the publication that set Mode
	sts    mtasts.Result
	// exempt leaves DANE to the MTA. It is relayd's way past a domain's wrong TLSA records.
	exempt bool
}

// enforced returns the MTA-STS policy that limits the MX hosts, if there is one.
func (p Policy) enforced() (mtasts.Policy, bool) {
	if p.sts.Known == nil {
		return mtasts.Policy{}, false
	}
	return p.sts.Known.Policy, p.sts.Known.Mode == mtasts.Enforce
}

func (p Policy) allows(host string) bool {
	sts, enforced := p.enforced()
	return !enforced || sts.Allows(host)
}

// Policies gives each domain its Policy. All that it learns goes to the store,
// so a reload may simply replace it.
type Policies struct {
	*Settings
	resolver resolver.Resolver
	sts      *mtasts.Cache
}

// New returns the policies of s.
func New(s *Settings, r resolver.Resolver, store mtasts.Store, log *slog.Logger) *Policies {
	fetcher := mtasts.Fetcher{Resolver: r, Roots: s.roots, Port: s.config.STSPort, AllowPrivate: s.config.STSAllowPrivate}
	return &Policies{Settings: s, resolver: r, sts: &mtasts.Cache{Fetcher: fetcher, Store: store, Log: log}}
}

type stsLookup func(ctx context.Context, now time.Time, domain string) (mtasts.Result, error)

// decide takes a domain as address.Domain spells it. After an error, mail must wait.
func (p *Policies) decide(ctx context.Context, now time.Time, domain string, lookup stsLookup) (Policy, error) {
	if entry, ok := p.override(domain); ok {
		mode := p.overrides[entry]
		return Policy{Mode: mode, Source: fmt.Sprintf("outbound.domains %q", entry), exempt: mode == config.Opportunistic}, nil
	}
	policy := Policy{Mode: p.config.TLS, Source: "outbound.tls"}
	if !p.config.MTASTS || !address.ValidDomain(domain) {
		return policy, nil
	}
	var err error
	policy.sts, err = lookup(ctx, now, domain)
	if err != nil {
		return Policy{}, err
	}
	if _, enforced := policy.enforced(); enforced && !policy.Mode.AtLeast(config.Verify) {
		policy.Mode, policy.Source = config.Verify, "MTA-STS"
	}
	return policy, nil
}

const refreshEvery = 5 * time.Minute

// KeepFresh refreshes the stored MTA-STS policies, at once and then every few
// minutes, until ctx ends. It asks current each time, so it follows reloads.
func KeepFresh(ctx context.Context, current func() *Policies) {
	ticker := time.NewTicker(refreshEvery)
	defer ticker.Stop()
	for {
		if p := current(); p.config.MTASTS {
			p.sts.Refresh(ctx, time.Now())
		}
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
	}
}
