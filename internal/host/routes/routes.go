// Package routes answers an MTA's question "where does this mail go?" from the
// blocks that have deliver_to. The MTA does the delivery.
//
// Only those blocks take part, so a block that just gives one address stricter
// rules leaves it on its domain's route.
package routes

import (
	"context"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/lists/source"
	"github.com/postern/postern/internal/lists/table"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/net/socketmap"
)

// Routes holds the maps transport and sender_transport.
type Routes struct {
	localDomains          *table.Domains
	byRecipient, bySender routeTable
}

type routeTable struct {
	index      *table.Index
	transports []string
}

// Compile collects the routes of a configuration.
func Compile(c *config.Config, lists *table.Library, problems, warnings *tomlfile.Problems) *Routes {
	var sources []config.Block
	for _, source := range c.Sources {
		sources = append(sources, source.Block)
		for _, nested := range source.Destinations {
			if nested.Has("deliver_to") {
				problems.Addf(nested.At("deliver_to"), "an MTA routes by sender or by recipient, not by both; put deliver_to on a top-level block")
			}
		}
	}
	compile := func(blocks []config.Block, bySender bool) routeTable {
		var t routeTable
		var matches []tomlfile.List
		for _, b := range blocks {
			if b.Has("deliver_to") {
				checkBlock(c, b, bySender, problems, warnings)
				matches, t.transports = append(matches, b.Match), append(t.transports, b.DeliverTo)
			}
		}
		t.index = lists.Index(matches)
		return t
	}
	return &Routes{localDomains: lists.Domains(c.LocalDomains), byRecipient: compile(c.Destinations, false), bySender: compile(sources, true)}
}

func checkBlock(c *config.Config, b config.Block, bySender bool, problems, warnings *tomlfile.Problems) {
	at := b.At("deliver_to")
	r, err := parseRoute(b.DeliverTo)
	if err != nil {
		problems.Addf(at, "deliver_to: %q %v", b.DeliverTo, err)
		return
	}
	if c.Policyd == nil || c.Policyd.Socketmap == nil {
		warnings.Addf(at, "deliver_to has no effect without policyd.socketmap, where the MTA asks for it")
	} else if shortfall := r.shortfall(bySender, c.Milterd != nil); shortfall != "" {
		warnings.Addf(at, "deliver_to: %s", shortfall)
	}
}

// Transport is the map transport. "*" and user@ cover local domains only, so
// that a catch-all block does not swallow outbound mail.
func (r *Routes) Transport(ctx context.Context, key string) socketmap.Reply {
	ctx, recipient := source.WithPatience(ctx), address.Parse(key)
	local, err := r.localDomains.Has(ctx, recipient.Domain)
	if local {
		return r.byRecipient.lookup(ctx, recipient, table.AllEntries)
	}
	reply := r.byRecipient.lookup(ctx, recipient, table.NamedDomains)
	// Not knowing whether the domain is ours matters only if the route depends on it.
	if err != nil && reply != r.byRecipient.lookup(ctx, recipient, table.AllEntries) {
		return unavailable
	}
	return reply
}

// SenderTransport is the map sender_transport.
func (r *Routes) SenderTransport(ctx context.Context, key string) socketmap.Reply {
	return r.bySender.lookup(source.WithPatience(ctx), address.Parse(key), table.AllEntries)
}

var unavailable = socketmap.Reply{Status: socketmap.Temp, Text: "a list has not been loaded yet, or its server does not answer"}

func (t routeTable) lookup(ctx context.Context, a address.Address, scope table.Scope) socketmap.Reply {
	// Postfix also asks for "*", and would take the answer for all other mail.
	if !a.IsNull() && (a.Local == "" || a.Domain == "") {
		return socketmap.Reply{Status: socketmap.NotFound}
	}
	match, found, err := t.index.Find(ctx, a, scope)
	switch {
	case err != nil:
		return unavailable
	case found:
		return socketmap.Reply{Status: socketmap.OK, Text: t.transports[match.Block]}
	default:
		return socketmap.Reply{Status: socketmap.NotFound}
	}
}
