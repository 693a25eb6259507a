package cli

import (
	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/outbound/report"
)

type reportCommand struct {
	DMARC reportDMARCCommand `cmd:"" help:"Send the aggregate DMARC reports that are due."`
}

type reportDMARCCommand struct {
	DryRun bool `help:"Print each report and who would get it. Nothing is sent or changed."`
	Today  bool `help:"Report the current day too, as far as it has got. The rest of the day comes in a second report."`
}

func (c *reportDMARCCommand) Run(env *environment) error {
	return env.withOptions(setup.Options{Plugins: env.plugins, ReadOnly: c.DryRun}, func(s *setup.Setup) error {
		return s.Reports.Aggregate(env.ctx, env.stdout, report.Options{DryRun: c.DryRun, Today: c.Today})
	})
}
