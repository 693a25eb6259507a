package cli

import (
	"fmt"
	"strings"

	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/inspect/page"
)

type tableCommand struct {
	Query tableQueryCommand `cmd:"" help:"Print a key's value, as postmap -q does. If there is none, print nothing and fail."`
}

type tableQueryCommand struct {
	Source string `arg:"" help:"The table, such as pgsql:/etc/postfix/domains.cf or file:aliases."`
	Key    string `arg:"" help:"What to look up. Only this key is tried."`
}

func (c *tableQueryCommand) Run(env *environment) error {
	query := func(s *setup.Setup) error {
		value, found, err := s.LookUp(env.ctx, c.Source, c.Key)
		switch {
		case err != nil:
			return err
		case !found:
			return errReported
		}
		out := page.New()
		out.Line("%s", value)
		return out.Print(env.stdout)
	}
	// Only these two need the policy, which may fail to load because of the very table.
	if strings.HasPrefix(c.Source, "redis:") || strings.HasPrefix(c.Source, "state:") {
		return env.withPolicy(query)
	}
	s, err := setup.Parse(env.config, nil, setup.Options{ReadOnly: true})
	if err != nil {
		return fmt.Errorf("an empty policy does not load: %w", err)
	}
	defer func() { _ = s.Close() }()
	return query(s)
}
