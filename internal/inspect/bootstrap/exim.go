package bootstrap

import (
	"context"
	"slices"
	"strings"

	"github.com/postern/postern/internal/mail/address"
)

// readExim fills in the plan for Exim. What it gives to addNetworks and
// addDomains joins what the operator's flags name.
func (p *Plan) readExim(ctx context.Context, o Options) error {
	if err := o.needDomains("Exim is asked for its domains, but only the plain names in its lists can be carried over"); err != nil {
		return err
	}
	e, err := askExim(ctx)
	if err != nil {
		p.note("Exim could not be asked for its settings, so they were taken to be those that it ships with: %v.", err)
		e = stockExim()
	}
	if p.hostname == "" && address.ValidDomain(e.options["primary_hostname"]) {
		p.hostname = e.options["primary_hostname"]
	}
	p.takeMachineName()
	p.readEximDomains(e)
	p.readEximRelayers(e, o)
	p.findAliasFiles("/etc/aliases")
	p.note("postern check will warn that only Exim can carry out the DMARC rule. It does.")
	return p.wireExim(e)
}

// readEximDomains carries over plain names. For the rest there is --domain.
func (p *Plan) readEximDomains(e *exim) {
	for _, list := range []string{"local_domains", "relay_to_domains"} {
		items := e.list(list)
		if slices.ContainsFunc(items, isException) {
			p.note("Exim's %s has exceptions, and was left out. Name each of its domains with --domain.", list)
			continue
		}
		var domains []string
		for _, item := range items {
			if item == "@" {
				item = e.ownName(p.hostname)
			}
			if address.ValidDomain(item) {
				domains = append(domains, address.Domain(item))
			} else {
				p.note("Exim's %s has %s, which was left out. Name its domains with --domain.", list, item)
			}
		}
		p.addDomains(list, domains)
	}
}

// readEximRelayers keeps this machine's right to relay, which cron jobs and web
// applications rely on. Other hosts are for the operator to name.
func (p *Plan) readEximRelayers(e *exim, o Options) {
	items := e.list("relay_from_hosts")
	if slices.ContainsFunc(items, isException) {
		p.note("Exim's relay_from_hosts has exceptions, and was left out. Name its hosts with --network.")
		return
	}
	for _, item := range items {
		network, err := parseNetwork(item)
		switch {
		case item == "localhost" && !o.Logins:
			p.addNetworks(loopback()...)
		case err == nil && network.Addr().IsLoopback() && !o.Logins:
			p.addNetworks(network)
		case !slices.Contains(p.networks, network):
			p.note("Exim's relay_from_hosts has %s, which was left out. If it is to relay, name it with --network.", item)
		}
	}
	if !o.saysWhoRelays() && len(p.networks) > 0 {
		p.note(onlyThisMachine)
	}
}

func isException(item string) bool { return strings.HasPrefix(item, "!") }
