package acl

import (
	"fmt"
	"slices"
	"time"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/lists/table"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mailauth"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/state/greylist"
)

// settlement is what came of a rule with side effects. It is kept, so that the
// walk after the message does not run the rule again.
type settlement struct {
	rule    *rule
	address address.Address
	applied bool
	defers  bool
	detail  string
	final   door.Reply // in place of the deferral
}

func (w *walk) settle(r *rule) settlement {
	i := slices.IndexFunc(w.rcpt.settled, func(s settlement) bool { return s.rule == r && s.address == w.address })
	if i >= 0 {
		return w.rcpt.settled[i]
	}
	var s settlement
	if r.throttles() {
		s = w.throttle(r, false)
	} else {
		s = w.addToList(r)
	}
	if w.current.fault != nil {
		s = settlement{detail: "passed over at RCPT: " + w.current.fault.cause}
	}
	s.rule, s.address = r, w.address
	w.rcpt.settled = append(w.rcpt.settled, s)
	return s
}

func (w *walk) throttle(r *rule, peek bool) settlement {
	if r.Action == config.Greylist {
		return w.greylist(r, peek)
	}
	return w.count(r, peek)
}

// milterWouldThrottle reports whether a rule that policyd has left to the milter
// would defer. policyd must then hold its own refusal back, or the client would
// get another answer than the policy's.
func (w *walk) milterWouldThrottle() bool {
	return slices.ContainsFunc(w.leftToMilter, func(r *rule) bool {
		w.current.fault = nil
		return w.throttle(r, true).defers || w.current.fault != nil
	})
}

func (c *compiler) compileGreylist(r *rule) {
	r.periods = greylist.Compile(r.Greylist, c.problems)
}

func (w *walk) greylist(r *rule, peek bool) settlement {
	attempt := greylist.Attempt{Client: w.client.IP, ClientName: w.client.Name, Sender: w.envelope.Sender, Recipient: w.address}
	if result := w.spf(); result.Result == mailauth.Pass {
		attempt.SPFDomain = result.Domain
	}
	ask := w.policy.services.Greylist.Check
	if peek {
		ask = w.policy.services.Greylist.Peek
	}
	standing, err := ask(w.deadline.storeContext(), w.policy.services.Now(), attempt, r.periods)
	w.failOn(err)
	s := settlement{applied: true, defers: !standing.Passes(), detail: string(standing.Reason)}
	if s.defers {
		s.detail += ", " + standing.Wait.Round(time.Second).String() + " to wait"
	}
	return s
}

// listAdd is a rule's list_add table, compiled.
type listAdd struct {
	key   string
	value fact
	form  table.ValueForm
}

func (c *compiler) compileListAdd(r *rule) {
	source := r.ListAdd
	key, err := c.redisKey(source.List)
	if err != nil {
		c.problems.Addf(source.At("list"), "list_add.list: %v", err)
	}
	if _, err := c.vocabulary(source.Pos()).Fact(source.Value); err != nil {
		c.problems.Addf(source.At("value"), "list_add.value: %v", err)
		return
	}
	value := c.facts.byName[source.Value]
	form, listable := map[factKind]table.ValueForm{
		ipFact: table.IPValue, addressFact: table.AddressValue, domainFact: table.DomainValue,
		heloFact: table.HeloValue, loginFact: table.LoginValue,
	}[value.kind]
	if !listable {
		c.problems.Addf(source.At("value"), "list_add.value: a list holds addresses, domains, IP addresses or logins, and %s is none of them", source.Value)
		return
	}
	r.listAdd = &listAdd{key: key, value: value, form: form}
	r.needs |= value.needs
}

// checkListAdds keeps clients from writing themselves into a list that they must not be in.
func (c *compiler) checkListAdds() {
	relay := c.config.Relay
	trusting := slices.Concat(c.config.LocalDomains, relay.Networks, relay.AllowedSenderDomains,
		c.config.Proxy.Networks, c.config.ARC.TrustedSealers, c.config.ListenerLists())
	for _, r := range c.config.ExternalRelays {
		trusting = slices.Concat(trusting, r.Networks, r.Names, r.Logins)
	}
	keys := table.RedisKeys(trusting)
	for _, r := range c.all {
		if r.listAdd == nil {
			continue
		}
		if slices.Contains(keys, r.listAdd.key) {
			c.problems.Addf(r.ListAdd.At("list"), "list_add.list: %s grants relay or trust, so no rule may add to it", r.ListAdd.List)
		} else if err := c.lists.Accepts(r.listAdd.key, r.listAdd.form); err != nil {
			c.problems.Addf(r.ListAdd.At("value"), "list_add.value: %v", err)
		}
	}
}

func (w *walk) addToList(r *rule) settlement {
	add := r.listAdd
	value := add.value.Format(w)
	if value == "" || w.current.fault != nil {
		return settlement{detail: "does not apply: " + r.ListAdd.Value + " is empty"}
	}
	member, err := table.Member(add.form, value)
	if err != nil {
		detail := fmt.Sprintf("%s added nothing: %v", r.Name, err)
		w.note(detail)
		return settlement{detail: detail}
	}
	w.failOn(w.policy.services.Redis.SAdd(w.deadline.context(), add.key, member))
	return settlement{applied: true, detail: "adds " + member + " to " + r.ListAdd.List}
}
