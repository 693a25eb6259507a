package bootstrap

import (
	"cmp"
	"context"
	"path"
	"regexp"
	"slices"
	"strings"
)

func (p *Plan) readPostfix(ctx context.Context, o Options, givenDomains []string) error {
	pf, err := askPostfix(ctx, o.PostfixDir)
	if err != nil {
		return err
	}
	return p.carryOver(pf, o, givenDomains...)
}

func (p *Plan) carryOver(pf *postfix, o Options, givenDomains ...string) error {
	p.choosePorts(pf, o)
	w, err := newPostfixWiring(pf, p.ports)
	if err != nil {
		return err
	}
	if w.isInPlaceAlready() {
		p.obstruct(changePostfix, "Postfix is wired to Postern already; take those lines out of main.cf first")
	}
	p.hostname = cmp.Or(p.hostname, pf.main["myhostname"])
	p.delimiter = strings.Join(strings.Fields(pf.main["recipient_delimiter"]), "") // some write "+ -"
	p.readDomains(pf)
	p.readAccounts(pf)
	p.readAliases(pf)
	p.addDomains("--domain", givenDomains)
	relayers := p.readRelayers(pf, "main.cf", pf.main, !o.saysWhoRelays())
	if !o.saysWhoRelays() {
		p.networks, p.relayEntries = distinct(relayers.included), distinct(relayers.entries)
		p.logins = slices.ContainsFunc(pf.services, func(s service) bool { return s.hasLogins() && s.grant().logins })
	}
	for _, s := range pf.services {
		p.readService(w, s)
	}
	if slices.ContainsFunc(pf.services, service.filters) && !slices.ContainsFunc(pf.services, pf.takesFilteredMailBack) {
		p.note("No return port was found for the content filter. If it has one, give that service " +
			"-o smtpd_milters= -o smtpd_relay_restrictions= -o smtpd_recipient_restrictions=permit_mynetworks,reject first.")
	}
	if err := w.keepJunkTagHome(p); err != nil {
		return err
	}
	if len(w.kept) > 0 && !pf.isAtLeast(3, 3) {
		p.obstruct(changePostfix, "a service in master.cf must keep its present settings, which takes Postfix 3.3 or later; "+
			"upgrade, or give each smtpd there both restriction lists and smtpd_milters of its own")
	}
	p.Wiring = w.write(p, o.PostfixDir)
	p.Paste = "Paste the lines that were printed into main.cf, and run: postfix reload"
	if len(w.joined) > 0 {
		p.Paste = `Paste the lines that were printed into main.cf, run the commands that are marked "run:", and then: postfix reload`
	}
	return nil
}

// isInPlaceAlready goes by what only Postern's lines have, whatever their ports are.
func (w *postfixWiring) isInPlaceAlready() bool {
	const macros = "milter_connect_macros"
	used := w.pf.portsInUse()
	return used[usualPort] != "" && used[usualPort+1] == milterList || w.pf.main[policyDefault] == w.our(policyDefault) ||
		strings.HasPrefix(w.pf.main[macros], w.our(macros))
}

func (s service) hasLogins() bool { return s.isOn("smtpd_sasl_auth_enable") }

// readRelayers returns the networks that may relay under s.
func (p *Plan) readRelayers(pf *postfix, where string, s settings, forPolicy bool) *networkList {
	g := s.grant()
	if g.open {
		p.obstruct(giveRelayers, "%s has no reject_unauth_destination in either restriction list, so it does not say who may relay", where)
	}
	for _, r := range g.others {
		p.obstruct(giveRelayers, "%s has %s ahead of reject_unauth_destination, where it can let others relay", where, r)
	}
	list := &networkList{Plan: p, pf: pf, setting: "mynetworks", forPolicy: forPolicy}
	if s["mynetworks"] != pf.main["mynetworks"] {
		list.setting += " of " + where
	}
	if g.networks {
		list.read(s["mynetworks"])
	}
	return list
}

// readService sees to it that a service neither opens nor starts to refuse its users.
func (p *Plan) readService(w *postfixWiring, s service) {
	pf, l, where := w.pf, w.layout, s.name+" in master.cf"
	allowsMilters := !slices.Contains(s.list("receive_override_options"), "no_milters")
	if pf.takesFilteredMailBack(s) {
		w.keepInherited(s, relayList, recipientList)
		if allowsMilters {
			w.keepInherited(s, milterList)
		}
		p.note("%s takes mail back from a content filter. It stays as it is, so that Postern judges that mail only on its way in.", where)
		return
	}
	asksPolicyd := !s.sets(l.gateList) && !pf.spellsListsItsOwnWay(s)
	if !asksPolicyd && (pf.spellsListsItsOwnWay(s) || s.reliesOn(otherList(l.gateList))) {
		w.keepInherited(s, relayList, recipientList)
	}
	// A port with milters and restrictions of its own, and no logins, is for the site's own programs.
	asksMilter := allowsMilters && (!s.sets(milterList) || asksPolicyd || s.hasLogins())
	if asksMilter && s.sets(milterList) {
		w.joined = append(w.joined, s)
	}
	p.noteService(w, s, asksPolicyd, asksMilter)
	if !asksPolicyd && !asksMilter {
		return
	}
	hasLastWord := !asksPolicyd || s.sets(otherList(l.gateList)) && !grantOf(s.restrictions(otherList(l.gateList))).open
	if hasLastWord && pf.bounds(s) {
		return
	}
	networks := p.networks
	if s.sets(relayList) || s.sets(recipientList) || s.sets("mynetworks") {
		networks = p.readRelayers(pf, where, s.settings, false).included
	}
	if lost := subtract(networks, p.networks); len(lost) > 0 {
		p.obstruct(giveRelayers, "%s lets %s relay, and main.cf does not; the gate has one list for all ports", where, spellNetwork(lost[0]))
	}
	if hasLastWord {
		return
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

// keepInherited leaves parameters as they are for one service.
func (w *postfixWiring) keepInherited(s service, names ...string) {
	for _, name := range names {
		if !s.sets(name) {
			w.keep(path.Dir(s.name), name)
		}
	}
}

// reliesOn reports whether s would let more relay if one of its two lists lost
// its reject_unauth_destination to the gate's.
func (s service) reliesOn(list string) bool {
	that, own := grantOf(s.restrictions(list)), grantOf(s.restrictions(otherList(list)))
	return !that.open && (own.open || len(own.others) > 0 || own.networks && !that.networks || own.logins && !that.logins)
}

// spellsListsItsOwnWay reports whether main.cf's lists hold a $name that s overrides.
func (pf *postfix) spellsListsItsOwnWay(s service) bool {
	for _, list := range []string{relayList, recipientList} {
		for _, match := range reference.FindAllStringSubmatch(pf.written[list], -1) {
			if !s.sets(list) && s.sets(match[1]) {
				return true
			}
		}
	}
	return false
}

var reference = regexp.MustCompile(`\$[{(]?(\w+)`)

// bounds reports whether one of a service's lists lets no one relay whom main.cf
// does not, whatever tables and policy servers the other has.
func (pf *postfix) bounds(s service) bool {
	return !s.sets("mynetworks") && slices.ContainsFunc([]string{relayList, recipientList}, func(list string) bool {
		g := grantOf(s.restrictions(list))
		return !g.open && len(g.others) == 0 && (!g.networks || pf.main.grant().networks)
	})
}

func (p *Plan) noteService(w *postfixWiring, s service, asksPolicyd, asksMilter bool) {
	where := s.name + " in master.cf"
	switch {
	case !asksPolicyd && !asksMilter:
		p.note("%s has restrictions and milters of its own, so Postern will not see its mail.", where)
	case !asksPolicyd:
		p.note("%s keeps its own restrictions, and the milter alone judges its mail.", where)
	case !asksMilter:
		p.note("%s has no_milters in receive_override_options, so most rules will miss its mail.", where)
	}
	if s.settings["smtpd_upstream_proxy_protocol"] != "" || s.settings["postscreen_upstream_proxy_protocol"] != "" {
		p.note("Postfix reads the PROXY protocol, but does not say from whom. List your load balancers in [proxy] networks.")
	}
	if asksMilter && s.settings["smtpd_proxy_filter"] != "" {
		p.note("smtpd_proxy_filter hides the message from milters, so rules that need it will not run.")
	}
	if asksMilter && s.settings["smtpd_milter_maps"] != "" {
		p.note("smtpd_milter_maps replaces smtpd_milters for some clients. Put %s first in each of its results.", w.our(milterList))
	}
}

func (p *Plan) relays() bool { return p.logins || len(p.relayEntries) > 0 }
