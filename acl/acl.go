// Package acl is Postern's decision: the relay gate, the rules and blocks, and
// what happens when the recipients of one message get different verdicts.
//
// A door begins a [Transaction] at MAIL, asks it about each recipient, and then
// about the message. Each question walks one list of rules for a recipient.
// The walk at RCPT passes over what needs the message and notes it in a plan;
// recipients whose plans differ cannot share one reply, and are split. The walk
// after the message goes over the whole list again. Facts, lookups and side
// effects are kept in the Transaction, so none of them happens twice.
//
// The package opens no socket: all that reaches outside comes in [Services].
// Its callers are Postern's own doors. To extend Postern, see package check.
package acl

import (
	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/lists/table"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mailauth/spf"
	"github.com/postern/postern/internal/policy/door"
)

// Policy is a compiled policy file. It is safe for concurrent use.
type Policy struct {
	*compiled
	services door.Services
}

type compiled struct {
	config *config.Config
	lists  *table.Library

	gate    gate
	proxies *table.Networks
	relays  []*externalRelay

	rules        []*rule
	sources      blocks
	destinations blocks

	junkTo  *address.Template // nil without message.junk_to
	guess   *spf.Record
	sealers *table.Domains
	signers signers
	needs   need // of all its rules and settings together
	// mayDiffer says that recipients of one message could need different replies.
	mayDiffer bool
}

// Compile builds the policy of a configuration. Mistakes go to problems, and
// the Policy must not be used if there are any. What is allowed but unwise goes
// to warnings.
func Compile(c *config.Config, lists *table.Library, services door.Services, problems, warnings *tomlfile.Problems) *Policy {
	return &Policy{newCompiler(c, lists, services, problems, warnings).compile(), services}
}

// With returns the same policy on other services, which must have the same checks.
func (p *Policy) With(services door.Services) *Policy { return &Policy{p.compiled, services} }

// Wants says what the milter must gather for this policy.
func (p *Policy) Wants() door.Wants {
	body := p.needs.any(needBody | needSignatures)
	return door.Wants{
		Body:        body,
		Size:        body || p.needs.any(needSize),
		MaxSize:     int64(p.config.Message.MaxSize),
		Connections: p.needs.any(needConnections),
	}
}

// Connect counts an open SMTP session for client.connections, until the
// returned function is called.
func (p *Policy) Connect(peer door.Peer) (disconnect func()) {
	if p.services.Connections == nil || !peer.IP.IsValid() || p.proxies.Contains(peer.IP) {
		return func() {}
	}
	return p.services.Connections.Open(peer.IP)
}

// MilterWired reports whether Postfix asks the milter too. policyd then keeps
// nothing from one of Postfix's requests to the next.
func (p *Policy) MilterWired() bool { return p.config.Milterd != nil }
