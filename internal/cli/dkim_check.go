package cli

import (
	"fmt"

	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/inspect/keycheck"
)

type dkimCheckCommand struct {
	Domains []string `arg:"" optional:"" name:"domain" help:"Check only the keys of these domains."`
}

func (c *dkimCheckCommand) Run(env *environment) error {
	return env.withPolicy(func(s *setup.Setup) error {
		if len(s.Config.Sign) == 0 {
			return fmt.Errorf("%s has no [[sign]]", env.config)
		}
		report := keycheck.Run(env.ctx, s, c.Domains)
		if err := report.Write(env.stdout); err != nil || report.Passed() {
			return err
		}
		return errReported
	})
}
