package acl

import (
	"fmt"
	"slices"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/lists/table"
)

// listAdd is a rule's list_add table, compiled.
type listAdd struct {
	*config.ListAdd
	key   string
	value fact
	form  table.ValueForm
}

func compileListAdd(c *compiler, r *rule) deed {
	source := r.ListAdd
	key, err := c.redisKey(source.List)
	if err != nil {
		c.problems.Addf(source.At("list"), "list_add.list: %v", err)
	}
	if _, err := c.vocabulary(source.Pos()).Fact(source.Value); err != nil {
		c.problems.Addf(source.At("value"), "list_add.value: %v", err)
		return nil
	}
	value := c.facts.byName[source.Value]
	form, listable := map[factKind]table.ValueForm{
		ipFact: table.IPValue, addressFact: table.AddressValue, domainFact: table.DomainValue,
		heloFact: table.HeloValue, loginFact: table.LoginValue,
	}[value.kind]
	if !listable {
		c.problems.Addf(source.At("value"), "list_add.value: a list holds addresses, domains, IP addresses or logins, and %s is none of them", source.Value)
		return nil
	}
	r.needs |= value.needs
	add := listAdd{source, key, value, form}
	c.listAdds = append(c.listAdds, add)
	return add.do
}

// reviewListAdds keeps clients from writing themselves into a list that they must not be in.
func reviewListAdds(c *compiler) {
	relay := c.config.Relay
	trusting := slices.Concat(c.config.LocalDomains, relay.Networks, relay.AllowedSenderDomains,
		c.config.Proxy.Networks, c.config.ARC.TrustedSealers, c.config.ListenerLists())
	for _, r := range c.config.ExternalRelays {
		trusting = slices.Concat(trusting, r.Networks, r.Names, r.Logins)
	}
	keys := table.RedisKeys(trusting)
	for _, add := range c.listAdds {
		if slices.Contains(keys, add.key) {
			c.problems.Addf(add.At("list"), "list_add.list: %s grants relay or trust, so no rule may add to it", add.List)
		} else if err := c.lists.Accepts(add.key, add.form); err != nil {
			c.problems.Addf(add.At("value"), "list_add.value: %v", err)
		}
	}
}

func (add listAdd) do(t *trial) effect {
	if t.dry {
		return effect{}
	}
	value := add.value.Format(t)
	if value == "" || t.failed() {
		return effect{idle: true, detail: add.Value + " is empty"}
	}
	member, err := table.Member(add.form, value)
	if err != nil {
		t.note(fmt.Sprintf("%s added nothing: %v", t.rule.label, err))
		return effect{idle: true, detail: err.Error()}
	}
	ctx, cancel := t.within(wholeStage)
	defer cancel()
	t.failOn(t.policy.services.Redis.SAdd(ctx, add.key, member))
	return effect{detail: "adds " + member + " to " + add.List}
}
