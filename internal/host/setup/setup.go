// Package setup turns a policy file into everything that runs on it: the lists,
// the services, the policy and the listeners. It is the one place where these
// are wired together, for the daemons and the commands alike. Loading opens no
// socket but to read lists and to try tables on servers, and makes no file.
package setup

import (
	"errors"
	"log/slog"
	"path/filepath"
	"time"

	"github.com/postern/postern/acl"
	"github.com/postern/postern/check"
	"github.com/postern/postern/internal/checks"
	"github.com/postern/postern/internal/checks/configured"
	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/host/routes"
	"github.com/postern/postern/internal/lists/table"
	"github.com/postern/postern/internal/mailauth/keyring"
	"github.com/postern/postern/internal/mailauth/srs"
	"github.com/postern/postern/internal/net/resolver"
	"github.com/postern/postern/internal/observe/events"
	"github.com/postern/postern/internal/observe/history"
	"github.com/postern/postern/internal/outbound"
	"github.com/postern/postern/internal/outbound/alert"
	"github.com/postern/postern/internal/outbound/report"
	"github.com/postern/postern/internal/outbound/submit"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/state"
	"github.com/postern/postern/internal/state/connections"
	"github.com/postern/postern/internal/state/contacts"
	"github.com/postern/postern/internal/state/greylist"
	"github.com/postern/postern/internal/state/liststore"
	"github.com/postern/postern/internal/state/locks"
	"github.com/postern/postern/internal/state/opener"
	"github.com/postern/postern/internal/state/redisconn"
)

// Options are what a Setup needs besides the file. The zero value will do.
type Options struct {
	Plugins []check.Type
	// ReadOnly opens the state so that nothing in it changes.
	ReadOnly bool
	// Previous is the Setup that this one replaces. It lends its connections,
	// its caches and the lists that have not changed.
	Previous *Setup

	Log          *slog.Logger
	WrapResolver func(resolver.Resolver) resolver.Resolver
	ObserveCheck func(configured.Observation)
	// SawSecrets is told of the policy's secrets, even if the policy is faulty.
	SawSecrets func([]tomlfile.Secret)
}

// Setup is one loaded policy file.
type Setup struct {
	Config   *config.Config
	Warnings []tomlfile.Problem

	Lists *table.Library
	// Policy runs on Services, which log, report and notify nothing.
	// Policy.With adds that.
	Policy   *acl.Policy
	Services door.Services
	Routes   *routes.Routes
	Outbound *outbound.Policies
	Spool    *submit.Spool
	Alerts   alert.Alerter
	Events   *events.Settings
	Reports  *report.Settings
	Listeners

	// These outlast a reload.
	Store       state.Store
	History     *history.Store // nil without [history]
	ListStore   liststore.Lists
	Connections *connections.Tracker
	greylist    *greylist.Greylist
	redis       *redisconn.Client
	dns         *resolver.Client
}

// Load reads the policy file at path. Its error has a line for each mistake.
func Load(path string, o Options) (*Setup, error) {
	var problems tomlfile.Problems
	c := config.Load(path, &problems)
	adviseMount(path, &problems)
	return build(c, path, o, &problems)
}

// Parse is Load for a file's contents. Relative paths start beside name.
func Parse(name string, data []byte, o Options) (*Setup, error) {
	var problems tomlfile.Problems
	return build(config.Parse(name, data, &problems), name, o, &problems)
}

// Connect gives a Setup that has only its Config and its stores.
func Connect(path string, o Options) (*Setup, error) {
	var problems tomlfile.Problems
	s := &Setup{Config: config.Load(path, &problems), Lists: table.NewLibrary(table.Options{}, &problems)}
	problems.ExcuseSecretsBut("state.url", "redis.url", "history.url")
	s.connect(filepath.Dir(path), o, &problems)
	s.openListStore(o)
	if err := problems.Err(); err != nil {
		_ = s.Close()
		return nil, err
	}
	return s, nil
}

func build(c *config.Config, path string, o Options, problems *tomlfile.Problems) (*Setup, error) {
	dir, err := filepath.Abs(filepath.Dir(path))
	if err != nil {
		return nil, err
	}
	if o.Log == nil {
		o.Log = slog.New(slog.DiscardHandler)
	}
	s := &Setup{Config: c}
	s.connect(dir, o, problems)
	s.openListStore(o)
	s.loadLists(dir, o, problems)
	// A service that keeps o would keep the old Setup, and through it all earlier ones.
	previous := o.Previous
	o.Previous = nil
	s.makeServices(o, problems)
	s.loadGeo(dir)
	s.compileOwnMail(dir, problems)
	s.Events = events.Compile(c.Events, s.redis, problems)

	var warnings tomlfile.Problems
	s.Routes = routes.Compile(c, s.Lists, problems, &warnings)
	s.Outbound = outbound.New(outbound.Compile(c.Outbound, problems), s.Services.Resolver, s.Store, o.Log)
	s.compileListeners(problems)
	s.compileConsole(problems, &warnings)
	// Last, since it checks list_add against every list that the file names.
	s.Policy = acl.Compile(c, s.Lists, s.Services, problems, &warnings)
	if problems.Err() == nil {
		s.checkOwnMail(problems, &warnings)
		s.compareAccessFiles(&warnings)
		s.warnOfGateways(&warnings)
	}
	s.Warnings = warnings.List()
	if o.SawSecrets != nil {
		o.SawSecrets(c.Secrets())
	}

	if err := problems.Err(); err != nil {
		_ = s.CloseBut(previous)
		return nil, err
	}
	return s, nil
}

// connect prepares the clients, which connect when they are first used.
func (s *Setup) connect(dir string, o Options, problems *tomlfile.Problems) {
	c, previous := s.Config, o.Previous
	if previous == nil {
		s.Store = opener.Open(c.State, opener.Options{Dir: dir, ReadOnly: o.ReadOnly}, problems)
		s.Connections, s.greylist = connections.New(s.Store), greylist.New(s.Store)
		s.redis, s.dns = redisconn.Open(c.Redis, dir, problems), resolver.New(c.DNS, nil, problems)
		s.History = history.Open(c, dir, nil, problems)
		return
	}
	s.Store, s.Connections, s.greylist = previous.Store, previous.Connections, previous.greylist
	s.redis, s.dns = previous.redis, resolver.New(c.DNS, previous.dns, problems)
	s.History = history.Open(c, dir, previous.History, problems)
	if !s.History.Succeeds(previous.History) && len(problems.List()) == 0 {
		problems.Addf(c.At("history"), "[history] was added or removed, or its url or mta_log has changed, which takes a restart")
	}
	// Messages in flight have counted in the old store, and must give back there.
	if c.State.URL != previous.Config.State.URL && len(problems.List()) == 0 {
		problems.Addf(c.State.At("url"), "state.url has changed, which takes a restart")
	}
	switch {
	case s.redis == nil:
		s.redis = redisconn.Open(c.Redis, dir, problems)
	case c.Redis.URL != previous.Config.Redis.URL && len(problems.List()) == 0:
		problems.Addf(c.Redis.At("url"), "redis.url has changed, which takes a restart")
	}
}

func (s *Setup) makeServices(o Options, problems *tomlfile.Problems) {
	s.Services = door.Services{Now: time.Now, Resolver: s.dns, Counters: s.Store, Greylist: s.greylist, Connections: s.Connections, Lists: s.ListStore}
	s.Services.Locks = locks.Keeper{Store: s.Store}
	s.Services.Contacts = contacts.Book{Values: s.Store, Delimiters: s.Config.RecipientDelimiter, Remember: time.Duration(s.Config.Contacts.Learn)}
	s.Services.Warn = func(what string, err error) { o.Log.Warn(what, "error", err) }
	if o.WrapResolver != nil {
		s.Services.Resolver = o.WrapResolver(s.dns)
	}
	if s.redis != nil {
		s.Services.Redis = s.redis
	}
	if len(s.Config.Sign) > 0 {
		s.Services.Keys = keyring.New(o.Log, time.Now)
	}
	s.Services.SRS = srs.Compile(s.Config.SRS, o.Log, problems)
	deps := checks.Deps{Resolver: s.Services.Resolver, State: s.Store, Now: time.Now, Observe: o.ObserveCheck}
	s.Services.Checks = checks.Build(s.Config.Checks, deps, o.Plugins, problems)
}

// Close ends the connections, which later Setups may share: close only the last.
func (s *Setup) Close() error { return s.CloseBut(nil) }

// CloseBut closes what s does not share with the Setup that it was to replace.
func (s *Setup) CloseBut(previous *Setup) error {
	var err error
	if previous == nil {
		s.Lists.CloseBut(nil)
		err = errors.Join(s.Store.Close(), s.History.CloseBut(nil))
	} else {
		s.Lists.CloseBut(previous.Lists)
		err = s.History.CloseBut(previous.History)
	}
	if s.redis != nil && (previous == nil || previous.redis != s.redis) {
		err = errors.Join(err, s.redis.Close())
	}
	return err
}
