package cli

import (
	"fmt"

	"github.com/postern/postern/internal/inspect/opendkim"
	"github.com/postern/postern/internal/inspect/page"
)

type importCommand struct {
	OpenDKIM importOpenDKIMCommand `cmd:"" name:"opendkim" help:"Print the [[sign]] lines for an opendkim.conf and its tables."`
}

type importOpenDKIMCommand struct {
	File string `arg:"" help:"Such as /etc/opendkim.conf."`
}

func (c *importOpenDKIMCommand) Run(env *environment) error {
	policy, err := opendkim.Import(c.File)
	if err != nil {
		return err
	}
	if err := policy.Write(env.stdout); err != nil || len(policy.Differences) == 0 {
		return err
	}
	return fmt.Errorf("%s: %s could not be carried over exactly; the comments say why", c.File, page.Count(len(policy.Differences), "line"))
}
