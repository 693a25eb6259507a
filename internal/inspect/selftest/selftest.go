// Package selftest runs the [[test]]s of a policy file.
//
// A test is a client, played by package explain in a world that holds only what
// the test says: its DNS records, its checks' results, its tables' rows, and no
// counters. So a file passes or fails alike on every machine and on every day.
package selftest

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/inspect/explain"
	"github.com/postern/postern/internal/policy/door"
)

// Report is what came of a file's tests.
type Report struct {
	Passed, Failed int
	// Errors are mistakes in the tests themselves. Such a test is not run.
	Errors []tomlfile.Problem
	// Failures has an entry for each recipient that did not get what was expected.
	Failures []tomlfile.Problem
}

// Run runs every test.
func Run(ctx context.Context, s *setup.Setup) Report {
	var report Report
	for i := range s.Config.Tests {
		t := test{Test: &s.Config.Tests[i], setup: s}
		failures := t.run(ctx)
		switch mistakes := t.problems.List(); {
		case len(mistakes) > 0:
			report.Errors = append(report.Errors, mistakes...)
		case len(failures) > 0:
			report.Failed++
			report.Failures = append(report.Failures, failures...)
		default:
			report.Passed++
		}
	}
	return report
}

type test struct {
	*config.Test
	setup    *setup.Setup
	problems tomlfile.Problems
}

func (t *test) run(ctx context.Context) (failures []tomlfile.Problem) {
	c, world := t.readCase(), t.readWorld()
	defer func() { _ = c.Message.Close() }()
	ctx = t.readTables().Within(ctx)
	t.checkExpect()
	t.checkRule()
	if t.problems.Err() != nil {
		return nil
	}
	for _, r := range explain.NewPlayer(t.setup, world).Play(ctx, c).Recipients {
		if !t.isMetBy(r) {
			failures = append(failures, tomlfile.Problem{Pos: t.Pos(), Text: t.describeFailure(r)})
		}
	}
	return failures
}

func (t *test) isMetBy(r *explain.Recipient) bool {
	return (t.Expect == string(r.Action) || strings.HasPrefix(r.Told(), t.Expect)) && t.names(r.Rule)
}

// names reports whether the test allows the verdict to come from the rule with
// this label. A name that several rules share stands for each of them.
func (t *test) names(label string) bool {
	if t.Rule == "" || t.Rule == label {
		return true
	}
	for rule, its := range t.setup.Config.Labels(door.BuiltInRules()) {
		if its == label {
			return rule.Name == t.Rule
		}
	}
	return false
}

func (t *test) describeFailure(r *explain.Recipient) string {
	name, expected := "the test", cmp.Or(t.Expect, "a verdict")
	if t.Name != "" {
		name = fmt.Sprintf("the test %q", t.Name)
	}
	if t.Rule != "" {
		expected += fmt.Sprintf(" by rule %q", t.Rule)
	}
	text := fmt.Sprintf("%s failed: expected %s, but %s got %s: %s", name, expected, r.Recipient, r.Action, r.Summary())
	if r.Reason != "" {
		text += " (" + r.Reason + ")"
	}
	for _, would := range r.Shadow {
		text += "; " + would.String()
	}
	return text
}
