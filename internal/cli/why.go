package cli

import "github.com/postern/postern/internal/inspect/history"

type whyCommand struct {
	What string   `arg:"" help:"A queue id, an address, a domain, a login or an IP address."`
	Logs []string `arg:"" optional:"" name:"log" help:"Log files, gzipped or not. Default: standard input."`
	Last uint     `short:"n" default:"20" help:"Tell only of the latest so many messages; 0 for all."`
}

func (c *whyCommand) Run(env *environment) error {
	search, err := history.NewSearch(c.What)
	if err != nil {
		return err
	}
	log, err := env.readLogs(c.Logs, search.Add)
	if err != nil {
		return err
	}
	return search.Write(env.stdout, log, int(c.Last))
}
