package acl

import (
	"errors"
	"slices"
	"strings"

	"github.com/postern/postern/internal/lists/table"
	"github.com/postern/postern/internal/mail/address"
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

// isLocal reports whether mail to a stays here.
func (g gate) isLocal(a address.Address) bool {
	switch {
	case a.Routes():
		return false
	case a.Domain == "":
		return strings.EqualFold(a.Local, "postmaster") // RFC 5321 4.5.1
	default:
		return g.localDomains.Contains(a.Domain)
	}
}

// passGate judges an outside recipient. The zero ruling lets it through.
func (t *Transaction) passGate() ruling {
	// The recipient may be in the part of local_domains that has not loaded.
	if t.localsUnknown != nil && (!t.MayRelay() || t.policy.anyRule((*rule).tellsLocalFromOutside)) {
		return faultRuling(door.RuleGate, ourFault(t.localsUnknown))
	}
	return t.judgeRelaying()
}

func (r *rule) tellsLocalFromOutside() bool {
	return r.when != nil && slices.Contains(r.when.Reads, "recipient.external") ||
		r.rewrite != nil && r.rewrite.table != nil // its bare names are for local addresses
}

// MayRelay reports whether the peer may send to any domain, whoever the sender is.
func (t *Transaction) MayRelay() bool {
	return t.trusted && t.unidentified == nil && t.policy.config.Relay.Enabled
}

func (t *Transaction) judgeRelaying() ruling {
	sendersUnknown := t.policy.gate.senderDomains.Err()
	relay := t.policy.config.Relay
	switch {
	case !relay.Enabled:
		return relayDenied("relay.enabled is false")
	case t.relay != nil:
		return relayDenied("an external relay may not relay")
	case t.envelope.Peer.Login != "", t.trusted:
		return ruling{}
	case relay.RequireAuth:
		return refusal(door.RuleGate, door.Reply{Code: 530, Status: "5.7.0", Text: "Authentication required"},
			"the peer has not logged in, and is not trusted by relay.networks")
	case t.isProxy:
		return relayDenied("the peer is a proxy")
	case !t.policy.gate.senderDomains.Contains(t.envelope.Sender.Domain):
		if sendersUnknown != nil && t.envelope.Sender.Domain != "" {
			return faultRuling(door.RuleGate, ourFault(sendersUnknown))
		}
		return relayDenied("the peer is not in relay.networks, nor the sender in relay.allowed_sender_domains")
	case relay.RequireSPF:
		return t.gateOnSPF()
	default:
		return ruling{}
	}
}

func relayDenied(reason string) ruling {
	return refusal(door.RuleGate, door.Reply{Code: 550, Status: "5.7.1", Text: "Relay access denied"}, reason)
}

// DeniesRelay reports whether the gate refuses a peer's bounces to other domains.
func (p *Policy) DeniesRelay(peer door.Peer) bool {
	t := p.Begin(&door.Envelope{Peer: peer})
	return t.unidentified == nil && t.judgeRelaying().action == door.Reject
}
