package acl

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/lists/table"
)

// listAdd is a rule's list_add table, compiled.
type listAdd struct {
	*config.ListAdd
	name  string        // of the list, in its one spelling
	ttl   time.Duration // zero for ever
	value fact
	form  table.ValueForm
}

func compileListAdd(c *compiler, r *rule) deed {
	source := r.ListAdd
	name, err := table.Writable(source.List)
	if strings.HasPrefix(name, "redis:") {
		_, err = c.redisKey(name)
	}
	if err != nil {
		c.problems.Addf(source.At("list"), "list_add.list: %v", err)
	}
	if source.Has("expire") && time.Duration(source.Expire) < time.Second {
		c.problems.Addf(source.At("expire"), "list_add.expire must be at least 1s; leave it out to keep the entries for good")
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
	add := listAdd{source, name, time.Duration(source.Expire), value, form}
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
	for _, add := range c.listAdds {
		if add.name != "" && table.Names(trusting, add.name) {
			c.problems.Addf(add.At("list"), "list_add.list: %s grants relay or trust, so no rule may add to it", add.List)
		} else if err := c.lists.Accepts(add.name, add.form); err != nil {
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
	services := t.policy.services
	t.failOn(services.Lists.Add(ctx, services.Now(), add.name, member, add.ttl))
	detail := "adds " + member + " to " + add.List
	if add.ttl > 0 {
		detail += " for " + add.Expire.String()
	}
	return effect{detail: detail}
}
