package acl

import (
	"fmt"
	"slices"
	"strings"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/textfile"
	"github.com/postern/postern/internal/lists/table"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/policy/condition"
	"github.com/postern/postern/internal/state"
)

type (
	walkCondition = condition.Condition[*walk]
	walkTemplate  = condition.Template[*walk]
)

// rule is a compiled config.Rule.
type rule struct {
	*config.Rule
	shadow, soft bool
	needs        need

	// A nil selector or condition holds for all.
	clients    *table.Networks
	helos      *table.Domains
	logins     *table.Logins
	senders    *table.Addresses
	recipients *table.Addresses
	when       *walkCondition

	// sureChecks are asked whenever the condition is evaluated.
	sureChecks []string
	// recipientFacts are the facts in the condition that differ by recipient.
	recipientFacts []fact
	// effectKey and testKey are equal for rules that do the same, and that apply
	// to the same messages.
	effectKey, testKey string

	// What the action works with.
	reply      replyTemplate
	headerName string
	headerText *walkTemplate
	limit      *limit
	periods    state.Periods
	listAdd    *listAdd
	rewrite    *rewrite
}

func (r *rule) refuses() bool {
	return r.Action == config.Reject || r.Action == config.Defer || r.throttles()
}

func (r *rule) throttles() bool { return r.Action == config.RateLimit || r.Action == config.Greylist }

func (r *rule) changesState() bool { return r.throttles() || r.Action == config.AddToList }

// endsWalk reports whether the walk always ends when r applies.
func (r *rule) endsWalk() bool {
	return slices.Contains([]config.Action{config.Accept, config.Reject, config.Defer, config.Hold, config.Discard}, r.Action)
}

func (r *rule) countsRecipients() bool { return r.limit != nil && r.limit.perRecipient }

// reachesPastRcpt reports whether r may still matter once its recipient is accepted.
func (r *rule) reachesPastRcpt() bool {
	return r.needs.any(needMessage) ||
		slices.Contains([]config.Action{config.Hold, config.Discard, config.Junk, config.AddHeader, config.RemoveHeader}, r.Action)
}

// concernsFront reports whether policyd tries r when a milter follows. The milter
// never hears of a recipient that policyd refuses, so that includes the rules
// that only log, where they are cheap.
func (r *rule) concernsFront() bool {
	if r.shadow || r.Action == config.Log {
		return !r.changesState() && !r.needs.any(needCheck|needConnections)
	}
	return r.endsWalk() || r.changesState()
}

// onlyAnnotates reports whether r leaves the mail's fate alone.
func (r *rule) onlyAnnotates() bool {
	return r.Action == config.AddHeader || r.Action == config.RemoveHeader || r.Action == config.Log
}

func switchedOn(own *bool, general bool) bool {
	if own != nil {
		return *own
	}
	return general
}

func (c *compiler) compileRule(source *config.Rule) *rule {
	r := &rule{Rule: source, shadow: switchedOn(source.Shadow, c.config.Shadow) && source.Action != config.Log}
	c.compileSelectors(r)
	c.compileCondition(r)
	c.checkActionKeys(r)
	c.compileAction(r)

	r.testKey = fmt.Sprintf("%q %q %q %q %s", r.When, r.Client.Strings(), r.Helo.Strings(), r.Login.Strings(), r.OnError)
	r.effectKey = fmt.Sprintf("%s %d %q %q", r.Action, r.reply.Code, r.Reply, r.Header)
	if r.changesState() || r.rewrite != nil {
		r.effectKey += fmt.Sprintf(" %p", r)
	}
	return r
}

func (c *compiler) compileSelectors(r *rule) {
	if r.Client != nil {
		r.clients = c.lists.Networks(r.Client)
	}
	if r.Helo != nil {
		r.helos = c.lists.Helos(r.Helo)
	}
	if r.Login != nil {
		r.logins = c.lists.Logins(r.Login)
	}
	if r.Client != nil || r.Helo != nil || r.Login != nil {
		r.needs |= needClient
	}
	if r.Sender != nil {
		r.senders = c.lists.Addresses(r.Sender)
	}
	if r.Recipient != nil {
		r.recipients = c.lists.Addresses(r.Recipient)
		r.needs |= needRecipient
	}
}

func (c *compiler) compileCondition(r *rule) {
	if !r.Has("when") {
		return
	}
	if strings.TrimSpace(r.When) == "" {
		c.problems.Addf(r.At("when"), "when is empty; leave it out for a rule that always applies")
		return
	}
	if r.when = c.conditions[r.When]; r.when == nil {
		var errs []error
		r.when, errs = condition.Compile(r.When, c.vocabulary(r.At("when")))
		if quote, curly := textfile.CurlyQuote(r.When); curly && errs != nil {
			errs = []error{fmt.Errorf(`%c is a curly quote; type " in its place`, quote)}
		}
		for _, err := range errs {
			c.problems.Addf(r.At("when"), "when: %v", err)
		}
		if r.when == nil {
			return
		}
		c.conditions[r.When] = r.when
	}
	r.needs |= c.facts.needs(r.when.Reads)
	for _, name := range r.when.Reads {
		if f := c.facts.byName[name]; f.needs.any(needRecipient) {
			r.recipientFacts = append(r.recipientFacts, f)
		}
	}
	for _, name := range r.when.Always {
		if check := c.facts.byName[name].check; check != "" {
			r.sureChecks = append(r.sureChecks, check)
		}
	}
}

func (c *compiler) compileTemplate(r *rule, key, source string) *walkTemplate {
	template, err := condition.ParseTemplate(source, c.vocabulary(r.At(key)))
	if err != nil {
		c.problems.Addf(r.At(key), "%s: %v", key, err)
		return nil
	}
	r.needs |= c.facts.needs(template.Reads)
	return template
}

// checkActionKeys finds the keys that the action lacks, and those that it would ignore.
func (c *compiler) checkActionKeys(r *rule) {
	if r.Action == "" {
		if !r.Has("action") {
			c.problems.Addf(r.Pos(), "this rule needs an action")
		}
		return
	}
	for _, k := range []struct {
		key      string
		required bool
		actions  []config.Action
	}{
		{"reply", false, []config.Action{config.Reject, config.Defer, config.RateLimit, config.Greylist}},
		{"header", true, []config.Action{config.AddHeader, config.RemoveHeader}},
		{"limit", true, []config.Action{config.RateLimit}},
		{"greylist", false, []config.Action{config.Greylist}},
		{"list_add", true, []config.Action{config.AddToList}},
		{"with", true, []config.Action{config.ReplaceRecipient, config.ReplaceSender}},
		{"reroute", false, []config.Action{config.ReplaceRecipient}},
	} {
		switch takes := slices.Contains(k.actions, r.Action); {
		case takes && k.required && !r.Has(k.key):
			c.problems.Addf(r.At("action"), "the action %q needs the key %s", r.Action, k.key)
		case !takes && r.Has(k.key):
			c.problems.Addf(r.At(k.key), "the action %q has no use for the key %s", r.Action, k.key)
		}
	}
}

func (c *compiler) compileAction(r *rule) {
	if r.refuses() {
		c.compileReply(r)
	}
	switch {
	case r.Action == config.AddHeader && r.Has("header"):
		c.compileHeader(r)
	case r.Action == config.RemoveHeader && r.Has("header"):
		if r.headerName = strings.TrimSuffix(strings.TrimSpace(r.Header), ":"); !message.ValidName(r.headerName) {
			c.problems.Addf(r.At("header"), "header: %q is not the name of a header", r.Header)
		}
		r.needs |= needEdits
	case r.Action == config.RateLimit && r.Limit != nil:
		c.compileLimit(r)
	case r.Action == config.Greylist:
		c.compileGreylist(r)
	case r.Action == config.AddToList && r.ListAdd != nil:
		c.compileListAdd(r)
	case (r.Action == config.ReplaceRecipient || r.Action == config.ReplaceSender) && !r.With.IsZero():
		c.compileRewrite(r)
	}
}

func (c *compiler) compileHeader(r *rule) {
	name, text, found := strings.Cut(strings.TrimSpace(r.Header), ":")
	if !found || !message.ValidName(name) || strings.ContainsAny(text, "\r\n") {
		c.problems.Addf(r.At("header"), `header: write it on one line as "Name: value", not %q`, r.Header)
		return
	}
	r.headerName, r.headerText = name, c.compileTemplate(r, "header", strings.TrimSpace(text))
	if r.headerText != nil && c.facts.needs(r.headerText.Reads).any(needRecipient) {
		c.problems.Addf(r.At("header"), "header: every recipient sees it, so it cannot hold a fact about one of them")
	}
}
