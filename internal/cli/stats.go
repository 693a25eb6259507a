package cli

import (
	"fmt"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/inspect/decisions"
)

type statsCommand struct {
	Logs []string `arg:"" optional:"" name:"log" help:"Log files, gzipped or not. Default: standard input."`
	historyFlags
}

func (c *statsCommand) Run(env *environment) error {
	// Only the rules' names are needed, so lists, keys and secrets need not be readable.
	var problems tomlfile.Problems
	policy := config.Load(env.config, &problems)
	problems.ExcuseSecretsBut()
	if err := problems.Err(); err != nil {
		return fmt.Errorf("%w\nstats reads the policy to find the rules that never matched; name it with --config", err)
	}
	stats := decisions.NewStats()
	log, err := c.read(env, stats.Add)
	if err != nil {
		return err
	}
	return stats.Write(env.stdout, log, policy)
}

func (c *statsCommand) read(env *environment, each func(*decisions.Mail)) (*decisions.Log, error) {
	if !c.wanted() {
		return env.readLogs(c.Logs, each)
	}
	log := decisions.NewLog(each)
	err := c.alone(c.Logs)
	if err == nil {
		err = c.readInto(env, log)
	}
	if err != nil {
		return nil, err
	}
	return log, log.Finish()
}
