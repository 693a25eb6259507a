package acl

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/lists/table"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mailauth"
	"github.com/postern/postern/internal/policy/door"
)

// gate decides who may send mail to other domains. It judges the peer, never a
// client read from a header, and no rule or switch reaches it.
type gate struct {
	localDomains  *table.Domains
	networks      *table.Networks
	senderDomains *table.Domains
}

func (c *compiler) compileGate() {
	relay := c.config.Relay
	c.gate = gate{
		localDomains:  c.lists.Domains(c.config.LocalDomains),
		networks:      c.lists.Networks(relay.Networks),
		senderDomains: c.lists.Domains(relay.AllowedSenderDomains),
	}
	g := c.gate
	c.guard(relay.At("networks"), func(v table.View) error {
		if v.CoversFamily(g.networks) {
			return errors.New("relay.networks covers a whole address family, which would make this an open relay")
		}
		return nil
	})
	if relay.Enabled && !relay.RequireAuth {
		c.guard(relay.At("require_auth"), func(v table.View) error {
			if v.Empty(g.networks) && v.Empty(g.senderDomains) {
				return errors.New("relay is enabled with require_auth = false, so relay.networks or relay.allowed_sender_domains must say who may relay")
			}
			return nil
		})
	}
}

// place is an address, and whether mail to it leaves the site.
type place struct {
	address  address.Address
	external bool
	// unknown is why an external address may yet be ours: a source of local_domains has failed.
	unknown error
}

func (g gate) locate(ctx context.Context, a address.Address) place {
	switch {
	case a.Routes():
		return place{address: a, external: true}
	case a.Domain == "":
		return place{address: a, external: !strings.EqualFold(a.Local, "postmaster")} // RFC 5321 4.5.1
	default:
		local, err := g.localDomains.Has(ctx, a.Domain)
		return place{a, !local, err}
	}
}

// passGate is all that comes before the rules. The zero ruling lets the recipient through.
func (f *facts) passGate(to place) ruling {
	switch {
	case f.role.local():
		return ruling{}
	case f.unidentified != nil:
		return faultRuling(door.RuleGate, ourFault(f.unidentified))
	case f.isProxy && f.policy.config.Proxy.OnMissing != config.ContinueUnknown:
		return faultRuling(door.RuleProxy, &fault{
			cause: fmt.Sprintf("the MTA reports %s, which is in proxy.networks, as the client: the PROXY protocol is off at one end", f.envelope.Peer.IP),
			reply: door.Reply{Code: 451, Status: "4.3.5", Text: "Server configuration problem: no PROXY header from the load balancer"},
		})
	case !to.external, f.relaysFreely():
		return ruling{}
	case to.unknown != nil:
		return faultRuling(door.RuleGate, ourFault(to.unknown))
	default:
		return f.judgeRelaying()
	}
}

func (f *facts) relaysFreely() bool {
	return f.trusted && f.unidentified == nil && f.policy.config.Relay.Enabled
}

// MayRelay reports whether the peer may send to any domain, whoever the sender is.
func (t *Transaction) MayRelay() bool { return t.relaysFreely() }

func (f *facts) judgeRelaying() ruling {
	relay := f.policy.config.Relay
	switch {
	case !relay.Enabled:
		return relayDenied("relay.enabled is false")
	case f.relay != nil:
		return relayDenied("an external relay may not relay")
	case f.envelope.Peer.Login != "", f.trusted:
		return ruling{}
	case !f.isProxy && f.policy.gate.networks.Absent() != nil: // it may be one of our own hosts
		return faultRuling(door.RuleGate, ourFault(f.policy.gate.networks.Absent()))
	case relay.RequireAuth:
		return refusal(door.RuleGate, door.Reply{Code: 530, Status: "5.7.0", Text: "Authentication required"},
			"the peer has not logged in, and is not trusted by relay.networks")
	case f.isProxy:
		return relayDenied("the peer is a proxy")
	default:
		return f.judgeSenderDomain()
	}
}

// judgeSenderDomain is relay.allowed_sender_domains, and relay.require_spf.
func (f *facts) judgeSenderDomain() ruling {
	domains, domain := f.policy.gate.senderDomains, f.envelope.Sender.Domain
	allowed, err := domains.Has(f.ctx, domain)
	err = cmp.Or(err, domains.Absent())
	switch {
	case !allowed && err != nil && domain != "":
		return faultRuling(door.RuleGate, ourFault(err))
	case !allowed:
		return relayDenied("the peer is not in relay.networks, nor the sender in relay.allowed_sender_domains")
	case !f.policy.config.Relay.RequireSPF:
		return ruling{}
	}
	switch result := f.spf(); result.Result {
	case mailauth.Pass:
		return ruling{}
	case mailauth.TempError:
		return faultRuling(door.RuleGate, temporaryDNS(bySPF, result.Outcome))
	default:
		denied := relayDenied("relay.require_spf is on, and SPF is " + string(result.Result))
		denied.bySPF = true
		return denied
	}
}

func relayDenied(reason string) ruling {
	return refusal(door.RuleGate, door.Reply{Code: 550, Status: "5.7.1", Text: "Relay access denied"}, reason)
}

// DeniesRelay reports whether the gate refuses a peer's bounces to other domains.
func (p *Policy) DeniesRelay(peer door.Peer) bool {
	t := p.Begin(&door.Envelope{Peer: peer})
	t.enter(context.Background(), door.AtRcpt, rcptTime)
	return t.unidentified == nil && t.judgeRelaying().action == door.Reject
}
