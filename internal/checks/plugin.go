package checks

import (
	"errors"

	"github.com/postern/postern/check"
	"github.com/postern/postern/internal/conf/tomlfile"
)

// buildPlugin returns nil, and reports why, if the plugin gives no usable check.
func buildPlugin(plugin check.Type, section tomlfile.Table, common *Common, p *tomlfile.Problems) check.Check {
	// A reload must not end the daemon, whatever the plugin does.
	defer func() {
		if cause := recover(); cause != nil {
			p.Addf(section.Pos(), "the %s plugin panicked: %v", plugin.Name, cause)
		}
	}()
	decoded := false
	raw, err := plugin.New(func(settings any) error {
		decoded = true
		before := len(p.List())
		section.Decode(p, common, settings)
		if len(p.List()) > before {
			return errBadSection
		}
		return nil
	})
	if !decoded && err == nil {
		section.Decode(p, common)
	}
	switch {
	case errors.Is(err, errBadSection): // already reported, each key with its line
	case err != nil:
		p.Addf(section.Pos(), "%s: %v", plugin.Name, err)
	case raw == nil:
		p.Addf(section.Pos(), "the %s plugin returned no check", plugin.Name)
	case raw.Needs() < check.Envelope || raw.Needs() > check.Body:
		p.Addf(section.Pos(), "the %s plugin needs %d, which is no check.Need", plugin.Name, raw.Needs())
	default:
		return raw
	}
	return nil
}
