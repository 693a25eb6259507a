// Package acl is Postern's decision: the relay gate, the rules and blocks, and
// what happens when the recipients of one message get different verdicts.
//
// A door begins a [Transaction] at MAIL, asks it about each recipient, and then
// about the message. These types do the work, each in the file of its name:
//
//   - facts is what is known of the message. Each fact is computed once.
//   - A walk is one pass over the rules for one recipient, and gives a fate. At
//     RCPT it passes over what needs the message, and notes that in a forecast.
//     After the message the whole list is walked again.
//   - A trial is one rule in a walk. If the rule applies, its action, a row of
//     the table in action.go, returns an effect for the walk to carry out.
//   - The plan says which recipients can share the transaction's one reply.
//   - The conclusion turns the fates of all recipients into that reply, and the edits.
//
// The package opens no socket: it is handed its clock, resolver, lists, state and
// checks. Its callers are Postern's own doors. Another module uses package
// postern to embed a policy, and package check to extend one.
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

	accounts accounts
	locking  *locking

	forwarding forwarding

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
	body := p.needs.any(needBody | needSignatures | needParts)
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
