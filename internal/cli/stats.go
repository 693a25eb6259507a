package cli

import (
	"fmt"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/inspect/history"
)

type statsCommand struct {
	Logs []string `arg:"" optional:"" name:"log" help:"Log files, gzipped or not. Default: standard input."`
}

func (c *statsCommand) Run(env *environment) error {
	// Only the rules' names are needed, so lists and keys need not be readable.
	var problems tomlfile.Problems
	policy := config.Load(env.config, &problems)
	if err := problems.Err(); err != nil {
		return fmt.Errorf("%w\nstats reads the policy to find the rules that never matched; name it with --config", err)
	}
	stats := history.NewStats()
	log, err := env.readLogs(c.Logs, stats.Add)
	if err != nil {
		return err
	}
	return stats.Write(env.stdout, log, policy)
}
