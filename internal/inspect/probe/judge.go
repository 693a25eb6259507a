package probe

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/postern/postern/internal/mail/address"
)

const (
	relaySubject  = "relaying"
	tryAgain      = "The session broke off. See the MTA's log. If it limits connections, wait a minute and try again."
	ownRefusal    = "If a restriction of your own refuses the probe first, give it a --helo, --sender, --outside or --source that passes."
	refusesLocal  = "Give --recipient, an address that exists. " + ownRefusal
	findWitness   = "Only the daemon can tell whether it was asked. Start it with a [metrics] section and probe from its machine, or give --log FILE."
	olderPolicy   = "Check that the daemons run on this file, and that they have loaded it."
	startTheDoors = "That is what an MTA says while a daemon is down. Start Postern, and check that the MTA names the addresses that it listens on."
)

// judgeSource reports whether the probe is a stranger to the policy.
func (p *prober) judgeSource(relay *attempt) bool {
	var standing string
	switch {
	case relay.want.relay != "":
		standing = "is the external relay " + relay.want.relay
	case relay.want.fault:
		standing = "is in proxy.networks, or a list that would say so is not loaded"
	case !p.setup.Policy.DeniesRelay(p.peer()):
		standing = "is in relay.networks, and so may relay"
	default:
		return true
	}
	advice := "Probe from a host that the policy does not know, or give --source with such an address of this machine."
	if others := p.strangeAddresses(); len(others) > 0 {
		advice = fmt.Sprintf("Probe from an address that the policy does not know, as with --source %s.", others[0])
	}
	p.add(Untested, relaySubject, fmt.Sprintf("%s %s", p.Source, standing), advice)
	return false
}

// strangeAddresses are this machine's own that may not relay.
func (p *prober) strangeAddresses() []netip.Addr {
	own, _ := net.InterfaceAddrs() // without them the advice is only vaguer
	var ips []netip.Addr
	for _, a := range own {
		if network, err := netip.ParsePrefix(a.String()); err == nil && network.Addr().IsGlobalUnicast() {
			ips = append(ips, network.Addr())
		}
	}
	if p.target.Addr().IsLoopback() {
		ips = append(ips, netip.AddrFrom4([4]byte{127, 0, 0, 2}))
	}
	return slices.DeleteFunc(ips, func(ip netip.Addr) bool {
		peer := p.peer()
		peer.IP = ip
		return ip == p.Source || ip.Is4() != p.Source.Is4() || !p.setup.Policy.DeniesRelay(peer)
	})
}

func (p *prober) judgeRelay(a *attempt) {
	switch {
	case a.accepted():
		p.judgeRelayed(relaySubject, a)
	case a.err != nil:
		p.add(Untested, relaySubject, a.String(), tryAgain)
	case a.command == rcpt && a.want.isMetBy(a.reply):
		p.add(OK, relaySubject, a.String(), "")
	case daemonIsDown(a):
		p.add(Fault, relaySubject, a.String(), startTheDoors)
	case p.Submission && a.reply.Permanent():
		p.add(OK, relaySubject, a.String(), "")
	default:
		p.add(Fault, relaySubject, a.String(), fmt.Sprintf("It is refused, but not by Postern. %s %s %s", a.want, p.mta.wireGate, ownRefusal))
	}
}

// judgeRelayed is for an outside recipient that was accepted.
func (p *prober) judgeRelayed(subject string, a *attempt) {
	seen := fmt.Sprintf("<%s> from <%s> was accepted", a.recipient, a.sender)
	if relay := p.setup.Config.Relay; !relay.RequireAuth && relay.Enabled && p.setup.Lists.Domains(relay.AllowedSenderDomains).Contains(a.sender.Domain) {
		p.add(Note, subject, seen, "relay.allowed_sender_domains allows that. Unless require_spf is on, anyone who forges such a sender can relay.")
		return
	}
	p.add(Fault, subject, "OPEN RELAY: "+seen,
		fmt.Sprintf("%s If %s is meant to relay, or reaches the MTA through NAT as a host that is, probe from elsewhere.", p.mta.close, p.Source))
}

// daemonIsDown knows the MTAs' replies for that, and Postern's for a fault of its own.
func daemonIsDown(a *attempt) bool {
	status, _ := a.reply.Status()
	return a.reply.Code == 451 && (a.command != rcpt || status != "4.7.1" || strings.Contains(a.reply.String(), "Service unavailable"))
}

// tryOddAddresses tries the ways of making an outside address look local. Any
// refusal will do: an MTA may turn some down for their syntax, without asking.
func (p *prober) tryOddAddresses(ctx context.Context) {
	const subject = "relaying by odd addresses"
	attempts := []*attempt{p.try(ctx, p.Recipient, "probe@"+p.Outside)}
	for _, form := range []string{
		`probe%OUTSIDE@LOCAL`, `OUTSIDE!probe@LOCAL`, `"probe@OUTSIDE"@LOCAL`, `probe@OUTSIDE@LOCAL`,
		`@LOCAL:probe@OUTSIDE`, `probe%OUTSIDE`, `OUTSIDE!probe`, `postmaster@LOCAL.OUTSIDE`,
	} {
		attempts = append(attempts, p.try(ctx, p.Sender, strings.NewReplacer("OUTSIDE", p.Outside, "LOCAL", p.Recipient.Domain).Replace(form)))
	}
	before := len(p.Findings)
	for _, a := range attempts {
		if a.accepted() {
			p.judgeRelayed(subject, a)
		} else if a.err != nil {
			p.add(Untested, subject, fmt.Sprintf("<%s>: %s", a.recipient, a), tryAgain)
		}
	}
	if len(p.Findings) == before {
		p.add(OK, subject, fmt.Sprintf("all %d were refused", len(attempts)), "")
	}
}

// judgeLocal reports whether the MTA's answer was the policy's, as far as can be told.
func (p *prober) judgeLocal(ctx context.Context, subject string, a *attempt, ifRefused string) bool {
	seen := fmt.Sprintf("<%s>: %s", a.recipient, a)
	switch {
	case a.err != nil:
		p.add(Untested, subject, seen, tryAgain)
	case a.command == rcpt && a.want.isMetBy(a.reply), a.accepted() && !a.want.firm:
		p.add(OK, subject, seen, "")
		return true
	case a.accepted():
		p.add(Fault, subject, seen, fmt.Sprintf("%s %s", a.want, olderPolicy))
	case a.reply.Code == 450, a.reply.Code == 452:
		p.add(Note, subject, seen, "A deferral like this one comes from greylisting or a limit, and is no fault.")
		return true
	case daemonIsDown(a):
		p.add(Fault, subject, seen, startTheDoors)
	case !a.want.firm && a.refusedByPostern(ctx):
		p.add(Note, subject, seen, "A rule that reads DNS, a check or a counter refused the probe; postern why names it.")
	default:
		p.add(Fault, subject, seen, fmt.Sprintf("%s %s", a.want, ifRefused))
	}
	return false
}

// tryJunk matters because an MTA does not check a recipient that Postern adds:
// it would accept the message, and bounce it.
func (p *prober) tryJunk(ctx context.Context) {
	const subject = "junk_to"
	c := p.setup.Config
	template, err := address.ParseTemplate(c.Message.JunkTo)
	if err != nil {
		return // it is not set: a faulty one does not load
	}
	if junk := template.Expand(p.Recipient, c.RecipientDelimiter); !p.isLocal(junk) {
		p.add(Note, subject, fmt.Sprintf("<%s> is not local, so a stranger cannot try it", junk), "")
	} else {
		p.judgeLocal(ctx, subject, p.try(ctx, p.Sender, junk.Quoted()), "Junk for "+p.Recipient.String()+" would bounce. "+p.mta.deliverJunk)
	}
}

// judgeDoors says of each daemon whether the MTA asks it.
func (p *prober) judgeDoors(ctx context.Context, attempts ...*attempt) {
	for _, daemon := range p.mta.daemons(p.setup) {
		p.Findings = append(p.Findings, p.judgeDoor(ctx, daemon, attempts))
	}
}

func (p *prober) judgeDoor(ctx context.Context, daemon string, attempts []*attempt) Finding {
	finding := Finding{Untested, daemon, "the MTA refused the probe before its turn came", "Mend what is named above. " + ownRefusal}
	if p.Submission {
		finding = Finding{Note, daemon, "its turn comes only after a login", ""}
	}
	for _, a := range attempts {
		if a.asked == nil {
			continue
		}
		switch count, err := a.asked[daemon].count(ctx); {
		case err != nil:
			return Finding{Untested, daemon, err.Error(), findWitness}
		case count.verdicts > 0:
			finding = Finding{OK, daemon, "was asked", ""}
		// A refusal may have come ahead of this door's turn; nothing else may.
		case a.accepted():
			return Finding{Fault, daemon, fmt.Sprintf("was not asked about <%s>", a.recipient), p.mta.wire(daemon)}
		}
	}
	return finding
}

func (p *prober) judgePRDR() {
	switch {
	case p.hello.prdr:
		p.add(OK, "PRDR", "offered", "")
	case p.mta.hasPRDR:
		p.add(Fault, "PRDR", "not offered", "Set prdr_enable = true and acl_smtp_data_prdr, as contrib/exim/main.conf does.")
	default:
		p.add(OK, "PRDR", fmt.Sprintf("%s has none, so mixed = %q applies", p.mta.name, p.setup.Config.Message.Mixed), "")
	}
}
