// Package bootstrap writes a site's first policy, and the lines that wire its
// MTA to Postern.
//
// The rules start in shadow mode, but the relay gate has no such mode: from the
// moment that the lines are pasted, it says which domains are local and who may
// relay. So those two are carried over exactly or not at all. What stands in the
// way is an obstacle, and while there is one, nothing is written and no lines are
// given. Any other difference is a note.
package bootstrap

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/postern/postern/internal/mail/address"
)

// MTA is a mail server that Postern can be wired to.
type MTA string

// The MTAs. Postfix and Exim are asked for their settings.
const (
	Postfix  MTA = "postfix"
	Exim     MTA = "exim"
	Sendmail MTA = "sendmail"
)

// Options are what the operator says.
type Options struct {
	MTA        MTA
	PostfixDir string // "" is Postfix's default
	Hostname   string
	// Domains are added to Postfix's, and stand for those that cannot be read.
	Domains []string
	// Networks and Logins, if either is set, say who may relay in Postfix's place.
	Networks []string
	Logins   bool
	StateDir string
	// Listen is policyd's port or address. Without it, free ones are chosen.
	Listen string
}

func (o Options) saysWhoRelays() bool { return len(o.Networks) > 0 || o.Logins }

// Plan is a policy that is yet to be written, with all that goes with it.
type Plan struct {
	// Wiring is the text to paste into the MTA's configuration.
	Wiring string
	// Paste says where Wiring goes, and how the MTA is made to read it.
	Paste string
	// Notes name what was not carried over, or will work differently.
	Notes []string
	// Files are the lists and tables that the policy names, which the daemons must be able to read.
	Files []string

	mta       MTA
	hostname  string
	delimiter string
	domains   []group
	// referredMailboxDomains are what the references among those hold today, alias domains aside.
	referredMailboxDomains []string
	networks               []netip.Prefix // that may relay today
	relayEntries           []string       // the same for the policy, where some may be references
	logins                 bool
	stateDir               string
	ports                  ports
	accounts               accounts
	aliases                []string // sources for forwarding.aliases
	obstacles              []obstacle
}

// group is the local domains that one setting gave.
type group struct {
	Source  string
	Entries []string
}

// obstacle is a setting that the gate would get wrong.
type obstacle struct {
	text   string
	remedy remedy
}

type remedy string

const (
	giveDomains remedy = "Name the domains that could not be read with --domain NAME, or put them in a file, one a line, " +
		"and give --domain file:PATH. They are added to the others. If there are no more, name one of the others."
	giveRelayers remedy = "Say who may relay with --network ADDRESS[/BITS], once for each, or with --logins for logins alone. " +
		"That replaces mynetworks. Postern lets no one else relay: a host that is known by its name or certificate needs an address or a login."
	giveListen    remedy = "Give --listen another port, or leave it out."
	changePostfix remedy = "Make the change to Postfix that is named above, and run postern init again."
)

// Prepare works out the policy and the wiring. It changes nothing.
func Prepare(ctx context.Context, o Options) (*Plan, error) {
	p := &Plan{mta: o.MTA, hostname: o.Hostname, delimiter: "+", logins: o.Logins, stateDir: o.StateDir}
	given, err := p.readOptions(o)
	if err != nil {
		return nil, err
	}
	switch o.MTA {
	case Exim:
		err = p.readExim(ctx, o)
	case Sendmail:
		err = p.readSendmail(o)
	default:
		err = p.readPostfix(ctx, o, given)
	}
	if err != nil {
		return nil, err
	}
	if o.MTA != Postfix { // its lines hold the operator's own sockets too
		p.Wiring = p.ports.move(p.Wiring)
	}
	p.addDomains("--domain", given)
	if err := p.checkNames(); err != nil {
		return nil, err
	}
	if _, err := os.Stat(o.StateDir); err != nil {
		p.note("The policy keeps its state in %s, which does not exist. Make it, for the user that runs Postern.", o.StateDir)
	}
	return p, p.obstructed(o)
}

// checkNames looks at what goes into the policy as it was given.
func (p *Plan) checkNames() error {
	if !address.ValidDomain(p.hostname) {
		return fmt.Errorf("%q is not a host name; give this server's with --hostname", p.hostname)
	}
	if strings.ContainsFunc(p.delimiter, func(r rune) bool { return r == '@' || r < '!' || r > '~' }) {
		return fmt.Errorf("recipient_delimiter in main.cf is %q; Postern takes only printable ASCII other than @", p.delimiter)
	}
	return nil
}

func (p *Plan) readOptions(o Options) (domains []string, err error) {
	p.ports, err = parseListen(cmp.Or(o.Listen, strconv.Itoa(usualPort)))
	if err != nil {
		return nil, err
	}
	for _, text := range o.Networks {
		network, err := parseNetwork(strings.TrimSpace(text))
		if err != nil {
			return nil, fmt.Errorf("--network: %w", err)
		}
		p.addNetworks(network)
	}
	for _, text := range o.Domains {
		entry, err := p.parseDomainFlag(strings.TrimSpace(text))
		if err != nil {
			return nil, fmt.Errorf("--domain: %w", err)
		}
		domains = append(domains, entry)
	}
	return domains, nil
}

// takeMachineName is for an MTA that has not told its own.
func (p *Plan) takeMachineName() {
	machine, _ := os.Hostname() // without one, Prepare asks for --hostname
	p.hostname = cmp.Or(p.hostname, machine)
}

// needDomains is for an MTA whose domains cannot all be read, for this reason.
func (o Options) needDomains(reason string) error {
	if len(o.Domains) == 0 {
		return fmt.Errorf("%s; name each domain that it takes mail for with --domain", reason)
	}
	return nil
}

const onlyThisMachine = "Only this machine and logins may relay. Name other hosts with --network, or in relay.networks."

func (p *Plan) note(format string, args ...any) {
	if text := fmt.Sprintf(format, args...); !slices.Contains(p.Notes, text) {
		p.Notes = append(p.Notes, text)
	}
}

func (p *Plan) obstruct(r remedy, format string, args ...any) {
	if o := (obstacle{fmt.Sprintf(format, args...), r}); !slices.Contains(p.obstacles, o) {
		p.obstacles = append(p.obstacles, o)
	}
}

// obstructed names the obstacles that the operator's flags have not removed.
func (p *Plan) obstructed(o Options) error {
	removed := map[remedy]bool{giveDomains: len(o.Domains) > 0, giveRelayers: o.saysWhoRelays()}
	var lines, remedies []string
	for _, obstacle := range p.obstacles {
		if removed[obstacle.remedy] {
			p.note("%s. Your flags stand in its place.", obstacle.text)
			continue
		}
		lines = append(lines, "  "+obstacle.text+".")
		if !slices.Contains(remedies, string(obstacle.remedy)) {
			remedies = append(remedies, string(obstacle.remedy))
		}
	}
	if len(lines) == 0 {
		return nil
	}
	return errors.New("Nothing was written. The relay gate has no shadow mode, and it would not do as Postfix does now:\n\n" +
		strings.Join(lines, "\n") + "\n\n" + strings.Join(remedies, "\n"))
}
