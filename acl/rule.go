package acl

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/suggest"
	"github.com/postern/postern/internal/conf/textfile"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/lists/table"
	"github.com/postern/postern/internal/policy/condition"
)

type (
	test     = condition.Condition[*trial]
	template = condition.Template[*trial]
)

// rule is a compiled config.Rule.
type rule struct {
	*config.Rule
	label  string // its name in the log, which no other rule has
	action *action
	do     deed
	reply  replyTemplate // of an action that refuses
	shadow bool
	needs  need

	// A nil selector or condition holds for all.
	clients    *table.Networks
	helos      *table.Domains
	logins     *table.Logins
	senders    *table.Addresses
	recipients *table.Addresses
	when       *test
	// sureChecks are asked whenever the condition is evaluated.
	sureChecks []string

	// The rest is for forecasts.

	// recipientFacts are the facts in the condition that differ by recipient.
	recipientFacts []fact
	// forEach says that the action itself may treat two recipients differently.
	forEach bool
	// room, if set, gives the most recipients of one message that it could ever let through.
	room func(*trial) int64
	// effectKey and testKey are equal for rules that do the same, and that apply
	// to the same messages.
	effectKey, testKey string
}

// concernsFront reports whether policyd tries r when a milter follows. The milter
// never hears of a recipient that policyd refuses, so that includes the rules
// that only log, where they are cheap.
func (r *rule) concernsFront() bool {
	if r.shadow || r.action.onlyLogs() {
		return r.action.state == stateless && !r.needs.any(needCheck|needConnections)
	}
	return r.action.ends != "" || r.action.state != stateless
}

// hasSideEffects reports whether trying r may change anything outside the message.
func (r *rule) hasSideEffects() bool {
	return r.action.state != stateless || r.needs.any(needDelegated)
}

func switchedOn(own *bool, general bool) bool {
	if own != nil {
		return *own
	}
	return general
}

func (c *compiler) compileRule(source *config.Rule) *rule {
	r := &rule{Rule: source, label: c.labels[source], action: c.findAction(source)}
	r.shadow = switchedOn(r.Shadow, c.config.Shadow) && !r.action.onlyLogs()
	r.needs, r.forEach = r.action.needs, r.action.needs.any(needRecipient)
	c.compileSelectors(r)
	c.compileCondition(r)
	if r.action.compile != nil && c.checkActionKeys(r) {
		r.do = r.action.compile(c, r)
	}
	if r.action.refuses() && !r.reply.Refuses() {
		c.compileUsualReply(r)
	}

	r.testKey = fmt.Sprintf("%q %q %q %q %s", r.When, r.Client.Strings(), r.Helo.Strings(), r.Login.Strings(), r.OnError)
	r.effectKey = fmt.Sprintf("%s %d %q %q", r.Action, r.reply.Code, r.Reply, r.Header)
	if slices.ContainsFunc(slices.Concat(r.action.requires, r.action.takes), func(key string) bool { return key != "reply" && key != "header" }) {
		r.effectKey = r.label // its keys are not compared, so it is like no other
	}
	return r
}

// findAction gives an empty row after a mistake, so that the rule's other keys are still checked.
func (c *compiler) findAction(r *config.Rule) *action {
	name := r.Action
	if i := slices.IndexFunc(c.actions, func(a action) bool { return a.name == name }); i >= 0 {
		return &c.actions[i]
	}
	if r.Has("action") {
		hint := cmp.Or(suggest.Hint(string(name), Actions()), "; write "+suggest.Choices(Actions()))
		c.problems.Addf(r.At("action"), "unknown action %q%s", name, hint)
	} else {
		c.problems.Addf(r.Pos(), "this rule needs an action")
	}
	return &action{}
}

// checkActionKeys finds the keys that the action would ignore, and reports
// whether the rule has all that it requires.
func (c *compiler) checkActionKeys(r *rule) (complete bool) {
	var foreign set[string]
	for _, other := range c.actions {
		for _, key := range slices.Concat(other.requires, other.takes) {
			if r.Has(key) && !slices.Contains(r.action.requires, key) && !slices.Contains(r.action.takes, key) {
				foreign.add(key)
			}
		}
	}
	for _, key := range foreign.items {
		c.problems.Addf(r.At(key), "the action %q has no use for the key %s", r.Action, key)
	}
	complete = true
	for _, key := range r.action.requires {
		if !r.Has(key) {
			c.problems.Addf(r.At("action"), "the action %q needs the key %s", r.Action, key)
			complete = false
		}
	}
	return complete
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
	r.when = c.compileTest(r.When, "when", r.At("when"))
	if r.when == nil {
		return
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

// compileTest gives rules with the same condition the same test, which a
// message then evaluates once for all of them.
func (c *compiler) compileTest(source, key string, at tomlfile.Pos) *test {
	if known := c.tests[source]; known != nil {
		return known
	}
	compiled, errs := condition.Compile(source, c.vocabulary(at))
	if quote, curly := textfile.CurlyQuote(source); curly && errs != nil {
		errs = []error{fmt.Errorf(`%c is a curly quote; type " in its place`, quote)}
	}
	for _, err := range errs {
		c.problems.Addf(at, "%s: %v", key, err)
	}
	c.tests[source] = compiled
	return compiled
}

func (c *compiler) compileTemplate(r *rule, key, source string) *template {
	compiled, err := condition.ParseTemplate(source, c.vocabulary(r.At(key)))
	if err != nil {
		c.problems.Addf(r.At(key), "%s: %v", key, err)
		return nil
	}
	r.needs |= c.facts.needs(compiled.Reads)
	return compiled
}
