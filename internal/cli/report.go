package cli

import (
	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/outbound/report"
)

type reportCommand struct {
	DMARC reportDMARCCommand `cmd:"" help:"Send the aggregate DMARC reports that are due."`
}

type reportDMARCCommand struct {
	DryRun bool `help:"Print the reports; send and change nothing."`
	Today  bool `help:"Report the current day too, as far as it has got."`
}

func (c *reportDMARCCommand) Run(env *environment) error {
	return env.withOptions(setup.Options{Plugins: env.plugins, ReadOnly: c.DryRun}, func(s *setup.Setup) error {
		return s.Reports.Aggregate(env.ctx, env.stdout, report.Options{DryRun: c.DryRun, Today: c.Today})
	})
}
