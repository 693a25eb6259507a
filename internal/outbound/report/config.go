// Package report tells domains what became of the mail that carried their name.
//
// A Recorder is shown each message's DMARC result, and works behind the mail's
// back. It counts the result in the state store, may send a failure report at
// once (RFC 9991), and may add to a history file for OpenDMARC's tools.
// Aggregate, run from a timer, turns each day's counts into one report a domain
// (RFC 9990). All mail leaves through the spool of package submit, and only for
// addresses that the domain has published and that have agreed to get it.
package report

import (
	"cmp"
	"time"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/lists/table"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/net/resolver"
	"github.com/postern/postern/internal/outbound/submit"
	"github.com/postern/postern/internal/state"
)

// Deps is what reports are made with.
type Deps struct {
	Hostname string
	Store    state.Store
	Resolver resolver.Resolver
	Spool    *submit.Spool
	Now      func() time.Time
}

// Settings are a checked section.
type Settings struct {
	config config.DMARC
	deps   Deps
	email  address.Address
	// unreported are the domains of failure_except.
	unreported *table.Domains
}

// Compile checks c, and makes no file.
func Compile(c config.DMARC, lists *table.Library, deps Deps, p *tomlfile.Problems) *Settings {
	email := address.Parse(c.Email)
	switch {
	case c.Email == "" && c.Sends():
		p.Addf(c.Pos(), "reports need dmarc.email, the address that they come from")
	case c.Email != "" && (!email.Valid() || !address.ValidDomain(email.Domain)):
		p.Addf(c.At("email"), "dmarc.email %q is not a mail address", c.Email)
	}
	if c.Has("failure_limit") && (c.FailureLimit < 1 || c.FailureLimit > 10_000) {
		p.Addf(c.At("failure_limit"), "dmarc.failure_limit must be from 1 to 10000")
	}
	c.FailureLimit = cmp.Or(c.FailureLimit, 10)
	c.OrgName = cmp.Or(c.OrgName, email.Domain)
	return &Settings{config: c, deps: deps, email: email, unreported: lists.Domains(c.FailureExcept)}
}
