package checks

import (
	"errors"

	"github.com/postern/postern/check"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/task"
)

// buildPlugin returns nil, and reports why, if the plugin gives no usable check.
func buildPlugin(plugin check.Type, section tomlfile.Table, common *Common, p *tomlfile.Problems) check.Check {
	var failure error
	defer func() {
		if caught, ok := errors.AsType[task.Panic](failure); ok {
			p.Addf(section.Pos(), "the %s plugin panicked: %v", plugin.Name, caught.Cause)
		}
	}()
	defer task.Recover("building a plugin's check", &failure)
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
		p.Addf(section.Pos(), "%s: %s", plugin.Name, secretsOf(section).Hide(err.Error()))
	case raw == nil:
		p.Addf(section.Pos(), "the %s plugin returned no check", plugin.Name)
	case raw.Needs() < check.Envelope || raw.Needs() > check.Body:
		p.Addf(section.Pos(), "the %s plugin needs %d, which is no check.Need", plugin.Name, raw.Needs())
	default:
		return raw
	}
	return nil
}
