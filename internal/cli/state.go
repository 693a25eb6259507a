package cli

import (
	"fmt"
	"slices"
	"time"

	"github.com/postern/postern/internal/conf/suggest"
	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/state"
	"github.com/postern/postern/internal/state/admin"
)

type stateCommand struct {
	Top            stateTopCommand    `cmd:"" help:"List the fullest counters."`
	Show           stateShowCommand   `cmd:"" help:"Show one counter."`
	Reset          stateResetCommand  `cmd:"" help:"Empty one counter."`
	ImportPostgrey stateImportCommand `cmd:"" help:"Take over postgrey's allow lists."`
}

type stateTopCommand struct {
	Rule  string `arg:"" optional:"" help:"List only the counters of the limit with this name."`
	Count int    `short:"n" default:"20" help:"How many counters to list."`
}

func (c *stateTopCommand) Run(env *environment) error {
	return env.withPolicy(func(s *setup.Setup) error {
		if c.Rule != "" {
			if err := checkLimit(s, c.Rule); err != nil {
				return err
			}
		}
		return admin.Top(env.ctx, env.stdout, s.Store, time.Now(), c.Rule, c.Count)
	})
}

// counterArguments has the fields of a state.Counter.
type counterArguments struct {
	Rule  string `arg:"" help:"The limit's name."`
	Value string `arg:"" help:"The value that is counted, such as a login or an address."`
}

type stateShowCommand struct{ counterArguments }

func (c *stateShowCommand) Run(env *environment) error {
	return env.withPolicy(func(s *setup.Setup) error {
		if err := checkLimit(s, c.Rule); err != nil {
			return err
		}
		return admin.Show(env.ctx, env.stdout, s.Store, time.Now(), state.Counter(c.counterArguments))
	})
}

type stateResetCommand struct{ counterArguments }

func (c *stateResetCommand) Run(env *environment) error {
	return env.withOptions(setup.Options{Plugins: env.plugins}, func(s *setup.Setup) error {
		if err := checkLimit(s, c.Rule); err != nil {
			return err
		}
		return admin.Reset(env.ctx, env.stdout, s.Store, time.Now(), state.Counter(c.counterArguments))
	})
}

type stateImportCommand struct {
	Files []string `arg:"" name:"file" help:"One of postgrey's lists, such as /etc/postgrey/whitelist_clients. A name with \"recipient\" in it lists recipients."`
}

func (c *stateImportCommand) Run(env *environment) error {
	return env.withOptions(setup.Options{Plugins: env.plugins}, func(s *setup.Setup) error {
		return admin.ImportPostgrey(env.ctx, env.stdout, s.Store, time.Now(), c.Files)
	})
}

// checkLimit keeps a misspelt name from passing for a limit that has counted nothing.
func checkLimit(s *setup.Setup, name string) error {
	var limits []string
	for rule := range s.Config.AllRules {
		if rule.Limit != nil {
			limits = append(limits, rule.Name)
		}
	}
	if !slices.Contains(limits, name) {
		return fmt.Errorf("the policy has no limit named %q%s", name, suggest.Hint(name, limits))
	}
	return nil
}
