// Package probe tries an operator's own MTA as a stranger would, to show that it
// is wired to Postern.
//
// Each try is a transaction that ends after one RCPT, so no message is ever sent.
// Its reply is held against what package explain says that the policy would
// answer. A reply cannot show that a door was asked, since a recipient is
// accepted just as well by an MTA that asks no one; for that, a witness reads
// the daemon's own metrics or log on either side of the RCPT.
package probe

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"strings"
	"time"

	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/inspect/explain"
	"github.com/postern/postern/internal/inspect/page"
	"github.com/postern/postern/internal/lists/table"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/outbound/smtpclient"
	"github.com/postern/postern/internal/policy/door"
)

// Options say what to probe, and as whom.
type Options struct {
	Host   string
	Port   uint16
	Source netip.Addr // invalid: the kernel's choice
	// MTA is "postfix", "exim" or "sendmail", or "" to go by its greeting.
	MTA    string
	Helo   string
	Sender address.Address
	// Recipient is a local address that exists. Null stands for a postmaster.
	Recipient address.Address
	// Outside is the domain to try relaying to. "" stands for one that has no mailboxes.
	Outside string
	// Submission says that the port takes mail only from logins.
	Submission bool
	// Logs are the daemons' log files, to read in place of their metrics.
	Logs    []string
	Timeout time.Duration // for one try
}

// Grade is how one finding counts.
type Grade string

// The grades. A probe fails on a Fault, and on what it had to leave Untested.
const (
	OK       Grade = "ok"
	Note     Grade = "note"
	Untested Grade = "UNTESTED"
	Fault    Grade = "FAULT"
)

// Finding is one line of the report.
type Finding struct {
	Grade   Grade
	Subject string
	Seen    string
	Advice  string // what to change
}

// Report is what a probe found.
type Report struct {
	Title    string
	Findings []Finding
}

type prober struct {
	Options
	Report
	setup   *setup.Setup
	local   *table.Domains
	player  *explain.Player
	target  netip.AddrPort
	mta     mta
	hello   greeting
	witness witness
	conn    *smtpclient.Conn // nil between sessions
	tries   int              // in this session
}

// Run probes the MTA. An error means that it could not begin.
func Run(ctx context.Context, s *setup.Setup, o Options) (*Report, error) {
	p := &prober{Options: o, setup: s, local: s.Lists.Domains(s.Config.LocalDomains), player: newPlayer(s)}
	defer p.hangUp()
	if err := p.prepare(ctx); err != nil {
		return nil, err
	}
	p.Title = fmt.Sprintf("%s at %s, tried from %s:", p.mta.name, p.target, p.Source)

	relay := p.try(ctx, p.Sender, "probe@"+p.Outside)
	if p.judgeSource(relay) {
		p.judgeRelay(relay)
		if !daemonIsDown(relay) { // when all is refused, one more refusal shows nothing
			p.tryOddAddresses(ctx)
		}
	}
	local := p.try(ctx, p.Sender, p.Recipient.Quoted())
	if !p.Submission && p.judgeLocal(ctx, "local recipient", local, refusesLocal) {
		p.tryJunk(ctx)
	}
	p.judgeDoors(ctx, relay, local)
	p.judgePRDR()
	return &p.Report, nil
}

func (p *prober) prepare(ctx context.Context) (err error) {
	if err := p.chooseAddresses(); err != nil {
		return err
	}
	if p.witness, err = newWitness(p.setup, p.Options); err != nil {
		return err
	}
	if err := p.resolve(ctx); err != nil {
		return err
	}
	if err := p.greet(ctx); err != nil {
		return err
	}
	p.mta = identify(p.MTA, p.hello)
	if len(p.mta.daemons(p.setup)) == 0 {
		return fmt.Errorf("this looks like %s, but the policy has no section for a daemon that it can ask; add one, or give --mta", p.mta.name)
	}
	return nil
}

func (p *prober) chooseAddresses() (err error) {
	if p.Recipient.IsNull() {
		if p.Recipient, err = postmaster(p.setup); err != nil {
			return err
		}
	}
	_, err = p.local.Has(context.Background(), p.Recipient.Domain)
	if err != nil {
		return fmt.Errorf("local_domains cannot be read: %w", err)
	}
	if !p.isLocal(p.Recipient) {
		return fmt.Errorf("--recipient: %s is not in local_domains; name an address that the MTA takes mail for", p.Recipient)
	}
	if p.Outside == "" {
		// These belong to no one (RFC 2606), yet exist, for an MTA that checks.
		p.Outside = "example.com"
		if p.hasDomain(p.Outside) {
			p.Outside = "example.net"
		}
	}
	if p.hasDomain(p.Outside) {
		return fmt.Errorf("%s is in local_domains; give --outside, a domain that is not", p.Outside)
	}
	return nil
}

func (p *prober) isLocal(a address.Address) bool { return !a.Routes() && p.hasDomain(a.Domain) }

func (p *prober) hasDomain(name string) bool {
	found, _ := p.local.Has(context.Background(), name) // a table that fails is reported at the start
	return found
}

func postmaster(s *setup.Setup) (address.Address, error) {
	for _, entry := range s.Config.LocalDomains {
		if domain := address.Domain(entry.Text); address.ValidDomain(entry.Text) && !strings.HasPrefix(domain, "localhost") {
			return address.Address{Local: "postmaster", Domain: domain}, nil
		}
	}
	return address.Address{}, errors.New("local_domains spells out no domain to try; give --recipient, an address that the MTA takes mail for")
}

func (p *prober) peer() door.Peer {
	return door.Peer{IP: p.Source, Helo: p.Helo, TLS: p.hello.tls, Port: int(p.Port)}
}

func (r *Report) add(grade Grade, subject, seen, advice string) {
	r.Findings = append(r.Findings, Finding{grade, subject, seen, advice})
}

func (r *Report) count(grade Grade) (n int) {
	for _, f := range r.Findings {
		if f.Grade == grade {
			n++
		}
	}
	return n
}

// Passed reports whether all was tried, and all was sound.
func (r *Report) Passed() bool { return r.count(Fault)+r.count(Untested) == 0 }

// Write prints a line for each finding, and then each piece of advice once.
func (r *Report) Write(w io.Writer) error {
	out := page.New()
	out.Line("%s", r.Title)
	out.Row()
	for _, f := range r.Findings {
		out.Row(string(f.Grade), f.Subject, f.Seen)
	}
	given := map[string]bool{"": true}
	for _, f := range r.Findings {
		if !given[f.Advice] {
			given[f.Advice] = true
			out.Section("%s: %s", f.Subject, f.Advice)
		}
	}
	switch faults := r.count(Fault); {
	case faults > 0:
		out.Section("FAILED: %s. No message was sent.", page.Count(faults, "fault"))
	case !r.Passed():
		out.Section("INCOMPLETE: no fault was found, but not all could be tested. No message was sent.")
	default:
		out.Section("Passed. No message was sent.")
	}
	return out.Print(w)
}
