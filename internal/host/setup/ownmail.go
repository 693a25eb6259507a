package setup

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/outbound/alert"
	"github.com/postern/postern/internal/outbound/report"
	"github.com/postern/postern/internal/outbound/submit"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/state/turns"
)

// compileOwnMail prepares the mail that Postern writes itself: notices, alerts and DMARC reports.
func (s *Setup) compileOwnMail(dir string, problems *tomlfile.Problems) {
	c := s.Config
	s.Spool = submit.Compile(c.Submit, c.Hostname, dir, problems)
	deps := report.Deps{Hostname: c.Hostname, Store: s.Store, Resolver: s.Services.Resolver, Spool: s.Spool, Now: time.Now}
	s.Reports = report.Compile(c.DMARC, s.Lists, deps, problems)

	s.Services.Turns = turns.New(s.Store)

	s.Alerts = alert.Alerter{Hostname: c.Hostname, Spool: s.Spool, Counters: s.Store}
	if c.Accounts.Has("alert") {
		s.Alerts.To = address.Parse(strings.TrimSpace(c.Accounts.Alert))
		if to := s.Alerts.To; !to.Valid() || to.Domain == "" || to.Routes() {
			problems.Addf(c.Accounts.At("alert"), "accounts.alert: %q is not an address", c.Accounts.Alert)
		}
	}

	// Only a daemon sends these. For a command, the policy just acts as if it did.
	s.Services.Notify = func(context.Context, door.Notice) error { return nil }
	if c.DMARC.Records() {
		s.Services.Report = func(context.Context, door.Authenticated) {}
	}
}

// checkOwnMail makes sure that the relay gate lets our own mail out.
func (s *Setup) checkOwnMail(problems, warnings *tomlfile.Problems) {
	c := s.Config
	cure := ""
	if ip, known := s.Spool.Source(); known && s.Policy.DeniesRelay(door.Peer{IP: ip, Helo: c.Hostname}) {
		cure = fmt.Sprintf("set relay.enabled, and have %s in relay.networks and not among the proxies or external relays", ip)
	} else if !known && (!c.Relay.Enabled || len(c.Relay.Networks) == 0) {
		cure = "set relay.enabled, and put this host's address in relay.networks"
	}
	s.Services.Submits = c.Has("submit") && cure == ""
	s.Policy = s.Policy.With(s.Services)
	switch {
	case cure == "":
	case c.Message.Mixed == config.Notify:
		problems.Addf(c.Message.At("mixed"), `mixed = "notify" sends notices that the relay gate would refuse; %s`, cure)
	case c.DMARC.Sends():
		warnings.Addf(c.DMARC.Pos(), "the relay gate would refuse DMARC reports, if submit.server asks it; %s", cure)
	}
	if to := s.Alerts.To; cure != "" && !to.IsNull() && !slices.Contains(c.LocalDomains.Strings(), to.Domain) {
		warnings.Addf(c.Accounts.At("alert"), "unless %s is a local domain, the relay gate would refuse the alerts; %s", to.Domain, cure)
	}
}
