package setup

import (
	"cmp"
	"context"
	"os"
	"regexp"
	"slices"
	"time"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/lists/ldaptable"
	"github.com/postern/postern/internal/lists/source"
	"github.com/postern/postern/internal/lists/sqltable"
	"github.com/postern/postern/internal/lists/table"
	"github.com/postern/postern/internal/state/liststore"
)

// sourceTypes has a row for each prefix that a list takes besides file:.
func (s *Setup) sourceTypes(dir string) []source.Type {
	var redis source.RedisClient
	if s.redis != nil {
		redis = s.ListStore.Redis
	}
	return append(source.Indexed(dir),
		source.Redis(redis),
		sqltable.Postgres(dir),
		sqltable.MySQL(dir),
		sqltable.SQLite(dir),
		ldaptable.Type(dir),
		source.State(s.ListStore.State, time.Now),
		source.Regexp(dir),
		source.PCRE(dir),
		source.CIDR(dir),
		source.AccessFile(dir, s.Config.RecipientDelimiter),
	)
}

func (s *Setup) openListStore(o Options) {
	s.ListStore.State.Values = s.Store
	if s.redis != nil {
		s.ListStore.Redis = &liststore.Redis{Client: s.redis, ReadOnly: o.ReadOnly, Now: time.Now}
	}
}

func (s *Setup) loadLists(dir string, o Options, problems *tomlfile.Problems) {
	c := s.Config
	options := table.Options{
		Dir: dir, Delimiters: c.RecipientDelimiter, Log: o.Log, Types: s.sourceTypes(dir),
		Trusted: trustedLists(c), Essential: essentialLists(c), Local: c.LocalDomains, Filled: filledSources(c),
		Accepting: selectorsOf(c, "accept"),
		Refusing:  selectorsOf(c, "reject", "defer", "hold", "discard", "junk", "greylist"),
	}
	if o.Previous != nil {
		options.Previous = o.Previous.Lists
	}
	s.Lists = table.NewLibrary(options, problems)
}

// LookUp asks a source that the policy need not name. A relative path starts in
// the working folder.
func (s *Setup) LookUp(ctx context.Context, name, key string) (value string, found bool, err error) {
	dir, err := os.Getwd()
	if err != nil {
		return "", false, err
	}
	return table.LookUp(ctx, table.Options{Dir: dir, Delimiters: s.Config.RecipientDelimiter, Types: s.sourceTypes(dir)}, name, key)
}

// forwarders are the hosts that pass on the mail of others.
func forwarders(c *config.Config) tomlfile.List {
	lists := c.Proxy.Networks
	for _, r := range c.ExternalRelays {
		lists = slices.Concat(lists, r.Networks, r.Names, r.Logins)
	}
	return lists
}

func trustedLists(c *config.Config) tomlfile.List {
	return slices.Concat(forwarders(c), c.Relay.Networks, c.Relay.AllowedSenderDomains, c.ARC.TrustedSealers, c.ListenerLists())
}

// essentialLists do harm when they are empty by accident. Our own domains would
// be refused, a balancer would pass for a trusted client, and a backup MX would be
// left to bounce what we refuse.
func essentialLists(c *config.Config) tomlfile.List {
	return slices.Concat(c.LocalDomains, forwarders(c))
}

func selectors(r *config.Rule) tomlfile.List {
	return slices.Concat(r.Client, r.Helo, r.Login, r.Sender, r.Recipient)
}

func selectorsOf(c *config.Config, actions ...config.Action) tomlfile.List {
	var lists tomlfile.List
	for r := range c.AllRules {
		if slices.Contains(actions, r.Action) {
			lists = append(lists, selectors(r)...)
		}
	}
	return lists
}

func filledSources(c *config.Config) []string {
	var names []string
	for r := range c.AllRules {
		if r.ListAdd != nil {
			name, _ := table.Writable(r.ListAdd.List) // acl reports a faulty one
			names = append(names, name)
		}
	}
	return names
}

func (s *Setup) compareAccessFiles(warnings *tomlfile.Problems) {
	for r := range s.Config.AllRules {
		if r.Action == "log" || r.Action == "header" {
			continue // they only mark what the file lists
		}
		effect := table.RuleEffect{At: r.Pos(), Action: codeOrAction(r), HasReply: r.Reply != ""}
		s.Lists.CompareAccess(selectors(r), effect, warnings)
	}
}

var replyCode = regexp.MustCompile(`^[45]\d\d\b`)

func codeOrAction(r *config.Rule) string {
	usual := map[config.Action]string{"reject": "550", "defer": "451"}[r.Action]
	if usual == "" {
		return string(r.Action)
	}
	code := cmp.Or(replyCode.FindString(r.Reply), usual)
	if r.SoftReject != nil && *r.SoftReject {
		return "4" + code[1:]
	}
	return code
}
