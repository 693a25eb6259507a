package cli

import (
	"fmt"
	"slices"
	"strings"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/inspect/page"
	"github.com/postern/postern/internal/inspect/selftest"
	"github.com/postern/postern/internal/lists/table"
	"github.com/postern/postern/internal/net/listen"
)

type checkCommand struct {
	User string `placeholder:"NAME" help:"The user that the daemons run as, who must be able to read every file (default: postern, when run as root)."`
}

func (c *checkCommand) Run(env *environment) error {
	return env.withPolicy(func(s *setup.Setup) error {
		failures, err := checkAccess(env, s, c.User)
		if err != nil {
			return err
		}
		warnings, tests := append(warningsOf(s), srsWarnings(env.ctx, s)...), selftest.Run(env.ctx, s)
		// Only warnings, since the daemons must start while a server is down.
		for _, failure := range failures {
			warnings = append(warnings, "warning: "+failure.Error())
		}
		faults := page.New()
		for _, problem := range append(tests.Errors, tests.Failures...) {
			faults.Line("%s: %s", problem.Pos, problem.Text)
		}
		out := page.New()
		for _, warning := range warnings {
			out.Line("%s", warning)
		}
		out.Line("%s: %s", env.config, summarize(len(warnings), tests))
		if err := faults.Print(env.stderr); err != nil {
			return err
		}
		if err := out.Print(env.stdout); err != nil || tests.Failed+len(tests.Errors) == 0 {
			return err
		}
		return errReported
	})
}

func summarize(warnings int, tests selftest.Report) string {
	parts := []string{"ok"}
	if tests.Failed+len(tests.Errors) > 0 {
		parts[0] = "FAILED"
	}
	if len(tests.Errors) > 0 {
		parts = append(parts, page.Count(len(tests.Errors), "error"))
	}
	if warnings > 0 {
		parts = append(parts, page.Count(warnings, "warning"))
	}
	if tests.Failed > 0 {
		parts = append(parts, page.Count(tests.Failed, "test")+" failed")
	}
	return strings.Join(append(parts, page.Count(tests.Passed, "test")+" passed"), ", ")
}

func warningsOf(s *setup.Setup) []string {
	var warnings []string
	for _, warning := range slices.Concat(s.Warnings, s.Lists.AbsentSources()) {
		warnings = append(warnings, fmt.Sprintf("%s: warning: %s", warning.Pos, warning.Text))
	}
	// Only a warning, since a file may be checked on another machine than the one it is for.
	for _, section := range listenerSections(s.Config) {
		if _, err := listen.GroupID(strings.TrimSpace(section.SocketGroup)); err != nil {
			warnings = append(warnings, fmt.Sprintf("%s: warning: socket_group: %v", section.At("socket_group"), err))
		}
	}
	for _, fault := range s.Lists.Faults() {
		if !fault.AtServer { // checkAccess tries each server
			warnings = append(warnings, "warning: "+describeListFault(fault))
		}
	}
	return warnings
}

func describeListFault(fault table.Change) string {
	if fault.AtServer {
		return fmt.Sprintf("the table %s: %v", fault.Source, fault.Err)
	}
	return fmt.Sprintf("the list %s is not loaded: %v", fault.Source, fault.Err)
}

func listenerSections(c *config.Config) []listen.Config {
	var sections []listen.Config
	if c.Policyd != nil {
		sections = append(sections, c.Policyd.Config)
	}
	if c.Milterd != nil {
		sections = append(sections, c.Milterd.Config)
	}
	if c.Relayd != nil {
		sections = append(sections, c.Relayd.Config)
	}
	return sections
}
