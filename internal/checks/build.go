// Package checks turns [check.NAME] sections into checks, and holds the types
// that come with Postern, one to a file. A type is a struct of settings whose
// build method returns a check.Check; to add one, write that file and list it
// in builtins. A type only speaks its protocol: deadlines, size limits and
// failing fast are the work of package configured.
package checks

import (
	"context"
	"errors"
	"maps"
	"regexp"
	"slices"
	"time"

	"github.com/postern/postern/check"
	"github.com/postern/postern/internal/checks/configured"
	"github.com/postern/postern/internal/conf/suggest"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/net/resolver"
	"github.com/postern/postern/internal/state"
)

// Deps is what checks use when they run. Build only keeps it.
type Deps struct {
	Resolver resolver.Resolver
	State    state.Values
	Now      func() time.Time
	Observe  func(configured.Observation) // may be nil
}

// Common holds the keys that every type takes.
type Common struct {
	Type       string            `toml:"type" default:"required" doc:"The type of the check."`
	Timeout    tomlfile.Duration `toml:"timeout" doc:"How long one run may take, including the time to connect."`
	OnError    string            `toml:"on_error" enum:"defer,ignore" doc:"With \"defer\", a failed run defers the mail. With \"ignore\", it counts as no hit."`
	MaxSize    tomlfile.Size     `toml:"max_size" doc:"The largest message that the check is given, or 0 for no limit. Only a check that reads the body takes this key."`
	OnOversize string            `toml:"on_oversize" enum:"skip,hit" doc:"With \"skip\", a message larger than max_size is no hit. With \"hit\", it is a hit with a score of 0."`
}

// settings is a pointer to a type's own keys.
type settings interface {
	// build reports bad settings to p. It opens no connection.
	build(deps Deps, p *tomlfile.Problems) check.Check
}

// builtin is a type with its defaults.
type builtin struct {
	settings settings
	role     configured.Role
	timeout  time.Duration // 0: as suits what it needs
	maxSize  tomlfile.Size
}

func builtins() map[string]builtin {
	return map[string]builtin{
		"callout": calloutType(),
		"clamd":   clamdType(),
		"dcc":     dccType(),
		"dnsbl":   dnsblType(),
		"http":    httpType(),
		"milter":  milterType(),
		"policy":  policyType(),
		"rspamd":  rspamdType(),
		"spamd":   spamdType(),
	}
}

// Settings gives, for the name of each built-in type, a pointer to the struct
// of the keys that it takes besides those of Common.
func Settings() map[string]any {
	all := map[string]any{}
	for name, b := range builtins() {
		all[name] = b.settings
	}
	return all
}

// The default timeouts leave room inside Postfix's 30 s for a milter command
// and its 300 s for the content.
const (
	envelopeTimeout = 10 * time.Second
	messageTimeout  = 30 * time.Second
)

var validName = regexp.MustCompile(`^[A-Za-z_][A-Za-z0-9_]*$`)

// Build returns the checks by name, and opens no connection. A section with a
// problem is in the result too, so that the rules that name it can be checked.
func Build(sections map[string]tomlfile.Table, deps Deps, extra []check.Type, p *tomlfile.Problems) map[string]*configured.Check {
	all := make(map[string]*configured.Check, len(sections))
	for _, name := range slices.Sorted(maps.Keys(sections)) {
		section := sections[name]
		if !validName.MatchString(name) {
			p.Addf(section.Pos(), "a condition cannot name the check %q: use letters, digits and _, starting with a letter", name)
		}
		all[name] = buildOne(name, section, deps, extra, p)
	}
	return all
}

func buildOne(name string, section tomlfile.Table, deps Deps, extra []check.Type, p *tomlfile.Problems) *configured.Check {
	typeName := section.String("type")
	own, isBuiltin := builtins()[typeName]
	plugins := slices.DeleteFunc(slices.Clone(extra), func(t check.Type) bool { return t.Name != typeName })
	common := Common{MaxSize: own.maxSize, OnError: "defer", OnOversize: "skip"}
	if own.role == configured.DNSList {
		common.OnError = "ignore"
	}

	var raw check.Check
	switch {
	case typeName == "":
		p.Addf(section.At("type"), `check %s needs a type, such as type = "dnsbl"`, name)
	case len(plugins) > 1, len(plugins) == 1 && isBuiltin:
		p.Addf(section.At("type"), "this program was built with two check types named %q", typeName)
	case isBuiltin:
		section.Decode(p, &common, own.settings)
		raw = own.settings.build(deps, p)
	case len(plugins) == 1:
		raw = buildPlugin(plugins[0], section, &common, p)
	default:
		p.Addf(section.At("type"), "unknown check type %q%s", typeName, suggest.Hint(typeName, typeNames(extra)))
	}
	if raw == nil {
		raw = faulty{}
	}
	checkCommon(common, raw.Needs(), section, p)
	list, isList := raw.(*dnsbl)
	return configured.New(raw, configured.Options{
		Name:         name,
		Type:         typeName,
		Role:         own.role,
		Timeout:      timeout(common, own, raw.Needs()),
		IgnoreErrors: common.OnError == "ignore",
		MaxSize:      int64(common.MaxSize),
		OversizeHits: common.OnOversize == "hit",
		ReadsLinks:   isList && list.settings.Subject == subjectURLs,
		Now:          deps.Now,
		Observe:      deps.Observe,
		Hide:         secretsOf(section).Hide,
	})
}

func checkCommon(common Common, needs check.Need, section tomlfile.Table, p *tomlfile.Problems) {
	if section.Has("timeout") && common.Timeout <= 0 {
		p.Addf(section.At("timeout"), "timeout must be more than zero")
	}
	// Before the message, the size is the client's word, and so a way around the check.
	for _, key := range []string{"max_size", "on_oversize"} {
		if section.Has(key) && needs != check.Body {
			p.Addf(section.At(key), "%s is only for checks that read the body", key)
		}
	}
}

func timeout(common Common, own builtin, needs check.Need) time.Duration {
	switch {
	case common.Timeout > 0:
		return time.Duration(common.Timeout)
	case own.timeout > 0:
		return own.timeout
	case needs >= check.Header:
		return messageTimeout
	}
	return envelopeTimeout
}

func typeNames(extra []check.Type) []string {
	names := slices.Sorted(maps.Keys(builtins()))
	for _, t := range extra {
		names = append(names, t.Name)
	}
	return names
}

var errBadSection = errors.New("the check's section has errors")

// faulty stands in for a check that could not be built.
type faulty struct{}

func (faulty) Needs() check.Need { return check.Body }

func (faulty) Run(context.Context, *check.Mail) (check.Result, error) {
	return check.Result{}, errBadSection
}
