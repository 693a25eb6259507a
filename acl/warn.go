package acl

import (
	"slices"
	"strings"

	"github.com/postern/postern/internal/checks/configured"
	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/mail/address"
)

// warn points out what is allowed, but probably not what was meant.
func (c *compiler) warn() {
	c.warnOfRelay()
	for name, rules := range c.rulesets {
		if !c.used[name] && len(rules) > 0 {
			c.warnings.Addf(rules[0].Pos(), "no block uses the ruleset %q", name)
		}
	}
	c.warnOfUnreachable(c.rules)
	for _, r := range c.all {
		c.warnOfNeverTrue(r)
		if r.label != r.Name && r.Has("name") {
			c.warnings.Addf(r.At("name"), "the name %q is taken, so the log and the metrics call this rule %q; give it a name of its own", r.Name, r.label)
		}
	}
	if c.config.Milterd == nil {
		c.warnWithoutMilter()
	}
}

func (c *compiler) warnOfRelay() {
	relay := c.config.Relay
	if len(c.config.LocalDomains) == 0 {
		c.warnings.Addf(c.config.At("local_domains"), "local_domains is empty, so all mail must pass the relay gate")
	}
	senders := len(relay.AllowedSenderDomains) > 0
	switch {
	case !relay.Enabled || !senders:
	case relay.RequireAuth:
		c.warnings.Addf(relay.At("allowed_sender_domains"), "relay.allowed_sender_domains counts only where require_auth = false")
	case !relay.RequireSPF:
		c.warnings.Addf(relay.At("allowed_sender_domains"),
			"anyone can forge a sender in relay.allowed_sender_domains, and so relay; set require_spf = true")
	}
}

func (c *compiler) warnOfUnreachable(rules []*rule) {
	for i, r := range rules[:max(0, len(rules)-1)] {
		if r.action.alwaysEnds() && r.when == nil && r.senders == nil && !r.needs.any(needClient|needRecipient) && !r.shadow {
			c.warnings.Addf(rules[i+1].Pos(), "the rule %q is never reached: %q above it always applies", rules[i+1].label, r.label)
			return
		}
	}
}

// warnOfNeverTrue finds the habits of other policy servers that cannot match here.
func (c *compiler) warnOfNeverTrue(r *rule) {
	for _, login := range r.Login {
		if domain := strings.TrimLeft(login.Text, "@."); !strings.ContainsAny(domain, "@:") && c.gate.localDomains.Contains(address.Domain(domain)) {
			c.warnings.Addf(login.Pos, `login lists whole logins, and %q is a domain; for its logins, write when = 'client.login endsWith "@%s"'`, login.Text, domain)
		}
	}
	if r.when == nil {
		return
	}
	if slices.Contains(r.when.Literals("client.name"), "unknown") {
		c.warnings.Addf(r.At("when"), `client.name is never "unknown"; for a client without a confirmed name, write client.name == ""`)
	}
	if r.Login == nil && !r.when.Requires("client.login") && !r.when.Requires("client.trusted") {
		return
	}
	for _, name := range r.when.Reads {
		check := c.facts.byName[name].check
		if check != "" && c.services.Checks[check].Role == configured.DNSList {
			c.warnings.Addf(r.At("when"), "the DNS list %s is not asked about those who log in or are trusted, so it never hits here; "+
				`to stop a stolen login, use a limit with by = "client.login"`, check)
		} else if name == string(bySPF) || name == string(byHelo) || name == string(byDMARC) {
			c.warnings.Addf(r.At("when"), `%s is always "none" for those who log in or are trusted`, name)
		}
	}
}

// warnWithoutMilter names what policyd cannot carry out for Postfix, or at all.
func (c *compiler) warnWithoutMilter() {
	const onlyExim = "without [milterd], only Exim can carry that out"
	for _, r := range c.all {
		var why string
		switch {
		case r.needs.any(needConnections):
			why = "needs client.connections, which only milterd counts; no configured door can carry it out"
		case r.needs.any(needParts):
			why = warnOfParts(r.needs)
		case r.needs.any(needBody):
			why = "needs the body, which only milterd sees; no configured door can carry it out, unless Exim passes its own scanner's result in"
		case r.needs.any(needHeader | needSignatures):
			why = "needs the message's headers; " + onlyExim
		case r.needs.any(needEdits):
			why = "edits the message; " + onlyExim
		case r.needs.any(needSize) && r.action.ends == "" && (r.action.reach == wholeMessage || r.action.reach == junkCopy):
			why = "adds a header once the size is known, which is too late for Postfix; " + onlyExim
		default:
			continue
		}
		c.warnings.Addf(r.Pos(), "the rule %q %s", r.label, why)
	}
	settings := c.config.Message
	if settings.Mixed == config.Retry {
		c.warnings.Addf(settings.At("mixed"), `mixed = "retry" needs the message; %s, and Postfix's mail is split`, onlyExim)
	} else if settings.Mixed != config.Split {
		c.warnings.Addf(settings.At("mixed"), "mixed = %q edits recipients; %s, and Postfix's mail is split", settings.Mixed, onlyExim)
	}
	if settings.Has("junk_to") {
		c.warnings.Addf(settings.At("junk_to"), "junk_to edits recipients; %s, and Postfix's junk gets X-Spam-Flag", onlyExim)
	}
	if settings.AuthenticationResults {
		c.warnings.Addf(settings.At("authentication_results"), "authentication_results needs the message; %s", onlyExim)
	}
	for _, relay := range c.config.ExternalRelays {
		c.warnings.Addf(relay.Pos(), "finding the client behind %q needs the message's headers; %s", relay.Name, onlyExim)
	}
	for _, sign := range c.config.Sign {
		c.warnings.Addf(sign.Pos(), "only milterd signs, so this key is not used; Exim signs by itself")
	}
}
