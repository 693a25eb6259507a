package acl

import (
	"cmp"
	"slices"
	"strings"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/lists/aliases"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mailauth/srs"
	"github.com/postern/postern/internal/policy/door"
)

// forwarding is about mail that comes for one of our addresses, and goes on to
// another site.
type forwarding struct {
	aliases *aliases.Site // nil without forwarding.aliases
	junk    config.ForwardedJunk
	srs     *srs.Rewriter // nil without [srs]
}

func (c *compiler) compileForwarding() {
	c.forwarding = forwarding{junk: config.SendJunk, srs: c.services.SRS}
	c.addRewriteNeeds()
	c.warnOfSRS()
	section := c.config.Forwarding
	if section == nil {
		return
	}
	c.forwarding.junk = cmp.Or(section.Junk, config.HoldJunk)
	if len(section.Aliases) == 0 {
		return
	}
	site := &aliases.Site{
		Tables: c.lists.Aliases(section.Aliases), LocalDomains: c.gate.localDomains,
		Hostname: c.config.Hostname, Origin: c.homeDomain, Delimiters: c.config.RecipientDelimiter,
	}
	if c.config.Accounts.Has("unix_domains") {
		site.NameDomains = c.accounts.unixDomains
		if written := c.config.Accounts.UnixDomains; len(written) > 0 && address.ValidDomain(written[0].Text) {
			site.Origin = func() string { return address.Domain(written[0].Text) }
		}
	}
	c.forwarding.aliases = site
}

func (f forwarding) keepsJunk() bool { return f.junk != config.SendJunk }

// followed is what the alias tables have said of an address, and when.
type followed struct {
	aliases.Reach
	stage door.Stage
}

// reachOf says where the MTA takes a copy that one of our recipients has led to.
// An answer stands for the whole message, and a failure for one stage.
func (f *facts) reachOf(target address.Address) aliases.Reach {
	if known, asked := f.followed[target]; asked && (known.Err == nil || known.stage == f.stage) {
		return known.Reach
	}
	var reach aliases.Reach
	switch at, site := f.locate(target), f.policy.forwarding.aliases; {
	case at.unknown != nil:
		reach.Err = at.unknown
	case at.external:
		reach.Exit = []string{target.String()}
	case site == nil:
		reach.Stays = true
	default:
		reach = site.Follow(f.ctx, target)
	}
	remember(&f.followed, target, followed{reach, f.stage})
	return reach
}

// exit is one way by which a recipient's mail leaves the site. It is "" if there
// is none, or if the recipient was never ours: that mail is relayed, not forwarded.
func (f *facts) exit(from place, targets []address.Address) (way string, doubt error) {
	if from.external {
		return "", from.unknown
	}
	for _, target := range targets {
		reach := f.reachOf(target)
		if reach.Leaves() {
			return strings.Join(reach.Exit, " -> "), nil
		}
		doubt = cmp.Or(doubt, reach.Err)
	}
	return "", doubt
}

// junkPlan is what forwarding.junk does to one recipient's junk.
type junkPlan struct {
	action door.Action // Hold, Discard, or "" if none of it would leave
	exit   string
	spared []address.Address // the targets that a Discard leaves
}

// planJunk works on a fate whether or not it has been sent to junk_to yet.
func (f *facts) planJunk(c *fate) (junkPlan, error) {
	if !f.policy.forwarding.keepsJunk() {
		return junkPlan{}, nil
	}
	targets := slices.Clone(c.targets())
	for i, target := range targets {
		if junk, hasFolder := f.junkAddress(target); hasFolder && !containsAddress(c.junked, target) {
			targets[i] = junk
		}
	}
	exit, doubt := f.exit(c.rcpt.place, targets)
	switch {
	case exit == "":
		return junkPlan{}, doubt
	case f.policy.forwarding.junk == config.HoldJunk:
		return junkPlan{action: door.Hold, exit: exit}, nil
	}
	plan := junkPlan{action: door.Discard, exit: exit}
	for _, target := range targets {
		switch reach := f.reachOf(target); {
		case reach.Leaves() && reach.Stays: // only the MTA could part the two copies
			return junkPlan{action: door.Hold, exit: exit}, nil
		case reach.Err != nil:
			doubt = reach.Err
		case !reach.Leaves():
			plan.spared = append(plan.spared, target)
		}
	}
	return plan, doubt
}

// keepJunkHome carries out forwarding.junk, on a copy that has been sent to junk.
func (w *walk) keepJunkHome() {
	if w.action == door.Hold {
		return
	}
	plan, err := w.planJunk(&w.fate)
	switch reason := "forwarding.junk keeps junk from leaving the site: " + plan.exit; {
	case err != nil:
		w.end(faultRuling(w.junkRule, ourFault(err)))
	case plan.action == "":
	case len(plan.spared) > 0:
		w.to = plan.spared
		w.notes.add(reason)
	default:
		if w.reason != "" {
			w.notes.add(w.reason)
		}
		w.end(ruling{action: plan.action, rule: w.junkRule, reason: reason, grounds: w.grounds})
	}
}

// junkEffect is what forwarding.junk would do to the whole message, were this
// recipient's copy junk. It is "" if that would be nothing.
func (w *walk) junkEffect() string {
	switch plan, err := w.planJunk(&w.fate); {
	case err != nil:
		return "unknown for " + w.rcpt.address.String()
	case plan.action == door.Discard && w.role.editsRecipients():
		return ""
	default:
		return string(plan.action)
	}
}

// canDivert reports whether junk_to can take a refused copy, and keep it here.
func (f *facts) canDivert(c *fate) bool {
	if !f.hasJunkFolder(c) {
		return false
	}
	plan, err := f.planJunk(c)
	return plan.action == "" && err == nil
}

// divertInDoubt is not nil while canDivert says no only because a table has failed.
func (f *facts) divertInDoubt(c *fate) error {
	if err := f.junkFolderInDoubt(c); err != nil || !f.hasJunkFolder(c) {
		return err
	}
	_, err := f.planJunk(c)
	return err
}
