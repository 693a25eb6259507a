package bootstrap

import (
	"cmp"
	"context"
	"maps"
	"net/netip"
	"regexp"
	"slices"
	"strings"
)

func (p *Plan) readPostfix(ctx context.Context, o Options) error {
	pf, err := askPostfix(ctx, o.PostfixDir)
	if err != nil {
		return err
	}
	return p.carryOver(pf, o)
}

func (p *Plan) carryOver(pf *postfix, o Options) error {
	w, err := newPostfixWiring(pf)
	if err != nil {
		return err
	}
	p.hostname = cmp.Or(p.hostname, pf.main["myhostname"])
	p.delimiter = strings.Join(strings.Fields(pf.main["recipient_delimiter"]), "") // some write "+ -"
	p.checkPorts(pf)
	p.readDomains(pf)
	networks := p.readRelayers(pf, "main.cf", pf.main)
	if !o.saysWhoRelays() {
		p.addNetworks(networks...)
		p.logins = slices.ContainsFunc(pf.services, func(s service) bool { return s.hasLogins() && s.grant().logins })
	}
	for _, s := range pf.services {
		p.readService(pf, s, w.layout)
	}
	if pf.main["content_filter"] != "" {
		p.note("content_filter: give the service that takes its mail back -o smtpd_milters=, or Postern judges that mail twice.")
	}
	p.Wiring = w.write(p)
	p.Paste = "Paste the lines that were printed into main.cf, and run: postfix reload"
	return nil
}

func (s service) hasLogins() bool { return s.isOn("smtpd_sasl_auth_enable") }

// readRelayers returns the networks that may relay under s.
func (p *Plan) readRelayers(pf *postfix, where string, s settings) []netip.Prefix {
	g := s.grant()
	if g.open {
		p.obstruct(giveRelayers, "%s has no reject_unauth_destination in either restriction list, so it does not say who may relay", where)
	}
	for _, r := range g.others {
		p.obstruct(giveRelayers, "%s has %s ahead of reject_unauth_destination, where it can let others relay", where, r)
	}
	if !g.networks {
		return nil
	}
	if s["mynetworks"] == pf.main["mynetworks"] {
		return p.readNetworks(pf, "mynetworks", s["mynetworks"])
	}
	return p.readNetworks(pf, "mynetworks of "+where, s["mynetworks"])
}

// readService sees to it that a service neither opens nor starts to refuse its users.
func (p *Plan) readService(pf *postfix, s service, l layout) {
	where := s.name + " in master.cf"
	asksPolicyd := !s.sets(l.gateList)
	asksMilter := !s.sets(milterList) && !slices.Contains(s.list("receive_override_options"), "no_milters")
	p.noteService(s, where, asksPolicyd, asksMilter)
	if !asksPolicyd {
		p.checkOwnLists(pf, s, where, l)
	}
	if !asksPolicyd && !asksMilter {
		return
	}
	networks := p.networks
	if s.sets(relayList) || s.sets(recipientList) || s.sets("mynetworks") {
		networks = p.readRelayers(pf, where, s.settings)
	}
	if lost := subtract(networks, p.networks); len(lost) > 0 {
		p.obstruct(giveRelayers, "%s lets %s relay, and main.cf does not; the gate has one list for all ports", where, spellNetwork(lost[0]))
	}
	if !asksPolicyd || s.sets(otherList(l.gateList)) && !grantOf(s.restrictions(otherList(l.gateList))).open {
		return // a list of its own still has the last word
	}
	if gained := subtract(p.networks, networks); len(gained) > 0 {
		p.obstruct(giveRelayers, "%s does not let %s relay, and main.cf does; the gate has one list for all ports", where, spellNetwork(gained[0]))
	}
	if s.hasLogins() && !s.grant().logins && p.relays() {
		p.obstruct(giveRelayers, "%s takes logins but does not let them relay, as the gate would", where)
	}
}

func otherList(name string) string {
	if name == relayList {
		return recipientList
	}
	return relayList
}

// checkOwnLists is for a service that overrides the gate's list. It must not rely
// on the other list, which loses its reject_unauth_destination to the gate's.
func (p *Plan) checkOwnLists(pf *postfix, s service, where string, l layout) {
	other := otherList(l.gateList)
	if s.sets(other) || grantOf(pf.main.restrictions(other)).open {
		return
	}
	if own := grantOf(s.restrictions(l.gateList)); own.open || len(own.others) > 0 {
		p.obstruct(changePostfix, "%s overrides %s, and relies on main.cf's %s to stay closed; add to it: -o { %[3]s = %s }",
			where, l.gateList, other, joinRestrictions(pf.main.restrictions(other)))
	}
}

func (p *Plan) noteService(s service, where string, asksPolicyd, asksMilter bool) {
	switch {
	case !asksPolicyd && !asksMilter:
		p.note("%s has restrictions and milters of its own, so Postern will not see its mail.", where)
	case !asksPolicyd:
		p.note("%s has restrictions of its own, so only the milter will judge its mail. For submission, see contrib/postfix/master-submission.cf.", where)
	case !asksMilter:
		p.note("%s overrides the milters, so most rules will miss its mail. Put %s first among its smtpd_milters.", where, milterSocket)
	}
	if s.settings["smtpd_upstream_proxy_protocol"] != "" || s.settings["postscreen_upstream_proxy_protocol"] != "" {
		p.note("Postfix reads the PROXY protocol, but does not say from whom. List your load balancers in [proxy] networks.")
	}
	if asksMilter && s.settings["smtpd_proxy_filter"] != "" {
		p.note("smtpd_proxy_filter hides the message from milters, so rules that need it will not run.")
	}
	if asksMilter && s.settings["smtpd_milter_maps"] != "" {
		p.note("smtpd_milter_maps replaces smtpd_milters for some clients. Put %s first in each of its results.", milterSocket)
	}
}

var posternPorts = regexp.MustCompile(`(127\.0\.0\.1|localhost)\]?:1004[01]\b`)

// checkPorts finds what has Postern's ports already, as postfwd does by default.
func (p *Plan) checkPorts(pf *postfix) {
	all := []settings{pf.written}
	for _, s := range pf.services {
		all = append(all, s.overrides)
	}
	for _, s := range all {
		for _, name := range slices.Sorted(maps.Keys(s)) {
			if port := posternPorts.FindString(s[name]); port != "" {
				p.obstruct(changePostfix, "%s already names %s. If that is Postern, take its lines out first; if not, move it to another port", name, port)
			}
		}
	}
}

func (p *Plan) relays() bool { return p.logins || len(p.networks) > 0 }
