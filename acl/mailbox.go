package acl

import (
	"context"
	"slices"
	"strings"

	"github.com/postern/postern/internal/mail/address"
)

// Mailbox gives a recipient such as <root> a local domain, for a door whose MTA
// does not tell which one it will add. Where the choice could spare a stranger a
// rule, the name stays bare, and the gate takes it for an outside address.
func (t *Transaction) Mailbox(a address.Address) address.Address {
	if !a.NeedsDomain() {
		return a
	}
	domains, all := t.policy.homeDomains()
	if len(domains) == 0 || !t.trusted && !t.judgedAlike(a.Local, domains, all) {
		return a
	}
	return address.Address{Local: a.Local, Domain: domains[0]}
}

// homeDomains are the local domains that an MTA might add to a bare name, the
// likeliest first. all is false if a list or a wildcard holds more.
func (p *compiled) homeDomains() (domains []string, all bool) {
	ctx := p.lists.ForRecipient(context.Background())
	var unknown []string
	for name := p.config.Hostname; name != ""; _, name, _ = strings.Cut(name, ".") {
		local, err := p.gate.localDomains.Has(ctx, name)
		if local {
			domains = slices.Insert(domains, 0, name)
		} else if err != nil {
			unknown = append(unknown, name)
		}
	}
	all = true
	for _, entry := range p.config.LocalDomains {
		switch name := address.Domain(entry.Text); {
		case strings.HasPrefix(name, "["): // no MTA adds an address literal
		case !address.ValidDomain(name):
			all = false
		case !slices.Contains(domains, name):
			domains = append(domains, name)
		}
	}
	// The gate asks for such a name again, and so defers what it would have refused.
	return append(domains, unknown...), all
}

// judgedAlike reports whether a name meets the same rules in every local domain.
func (t *Transaction) judgedAlike(name string, domains []string, all bool) bool {
	if !all {
		return t.policy.destinations.index == nil && !t.policy.anyRule(func(r *rule) bool {
			return r.recipients != nil || r.readsRecipient()
		}) && !slices.ContainsFunc(t.policy.sources.list, func(b block) bool { return b.destinations.index != nil })
	}
	first := t.rulesFor(address.Address{Local: name, Domain: domains[0]})
	for _, domain := range domains[1:] {
		rules := t.rulesFor(address.Address{Local: name, Domain: domain})
		if !slices.Equal(rules, first) || slices.ContainsFunc(rules, (*rule).readsRecipient) {
			return false
		}
	}
	return true
}

func (r *rule) readsRecipient() bool {
	return len(r.recipientFacts) > 0 || r.action.replaces == theRecipient
}

// rulesFor lists the rules whose blocks and recipient selectors take a in. A list
// that has not loaded is left for the walk to report.
func (t *Transaction) rulesFor(a address.Address) []*rule {
	ctx := context.Background() // a source that is asked by key has its own time limit
	rules := slices.Concat(t.policy.rules, t.policy.sources.rulesFor(ctx, t.envelope.Sender))
	sources, _ := t.policy.sources.match(ctx, t.envelope.Sender)
	for _, source := range sources {
		rules = append(rules, source.destinations.rulesFor(ctx, a)...)
	}
	return slices.DeleteFunc(append(rules, t.policy.destinations.rulesFor(ctx, a)...), func(r *rule) bool {
		if r.recipients == nil {
			return false
		}
		listed, err := r.recipients.Has(ctx, a)
		return !listed && err == nil
	})
}

func (p *compiled) anyRule(holds func(*rule) bool) bool {
	return slices.ContainsFunc(p.rules, holds) || p.sources.anyRule(holds) || p.destinations.anyRule(holds)
}

func (b blocks) anyRule(holds func(*rule) bool) bool {
	return slices.ContainsFunc(b.list, func(one block) bool {
		return slices.ContainsFunc(one.rules, holds) || one.destinations.anyRule(holds)
	})
}
