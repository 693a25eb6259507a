package acl

import (
	"github.com/postern/postern/internal/conf/config"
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
		if r.endsWalk() && r.when == nil && r.senders == nil && !r.needs.any(needClient|needRecipient) && !r.shadow {
			c.warnings.Addf(rules[i+1].Pos(), "the rule %q is never reached: %q above it always applies", rules[i+1].Name, r.Name)
			return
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
		case r.needs.any(needBody):
			why = "needs the body, which only milterd sees; no configured door can carry it out, unless Exim passes its own scanner's result in"
		case r.needs.any(needHeader | needSignatures):
			why = "needs the message's headers; " + onlyExim
		case r.needs.any(needEdits):
			why = "edits the message; " + onlyExim
		case r.needs.any(needSize) && (r.Action == config.AddHeader || r.Action == config.Junk):
			why = "adds a header once the size is known, which is too late for Postfix; " + onlyExim
		default:
			continue
		}
		c.warnings.Addf(r.Pos(), "the rule %q %s", r.Name, why)
	}
	settings := c.config.Message
	if settings.Mixed != config.Split {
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
