package cli

import (
	"errors"
	"fmt"

	"github.com/postern/postern/internal/inspect/decisions"
	"github.com/postern/postern/internal/inspect/stories"
	"github.com/postern/postern/internal/observe/history"
)

type whyCommand struct {
	What string   `arg:"" optional:"" help:"A queue id, an address, a domain, a login or an IP address. In the history, also a Message-ID or words of a subject."`
	Logs []string `arg:"" optional:"" name:"log" help:"Log files, gzipped or not. Default: standard input, or on a terminal the history."`
	Last uint     `short:"n" default:"20" help:"How many of the latest messages to show, or 0 for all."`
	historyFlags
	whyFilters
}

// whyFilters need the history, and so ask for it.
type whyFilters struct {
	From      string `placeholder:"ADDR" help:"Only mail from this address or domain, in the envelope or in From."`
	To        string `placeholder:"ADDR" help:"Only mail to this address or domain, also where an alias led there."`
	Client    string `placeholder:"IP" help:"Only mail from this client or external relay."`
	Login     string `placeholder:"NAME" help:"Only mail from this login."`
	Subject   string `placeholder:"WORDS" help:"Only mail with these whole words in its subject. Case and accents do not matter."`
	MessageID string `name:"message-id" placeholder:"ID" help:"Only mail with this Message-ID."`
	Verdict   string `placeholder:"WORD" help:"Only mail with this action, such as reject, or this ending, such as bounced. Together with --to, it is that recipient's."`
	JSON      bool   `name:"json" help:"Print one JSON object a line for each message of the history, newest first."`
}

func (c *whyCommand) Run(env *environment) error {
	switch {
	case c.wanted() || c.whyFilters != whyFilters{}:
		err := c.searchHistory(env)
		if errors.Is(err, errNoHistory) {
			return fmt.Errorf("%w. Search the log instead:\n  %s", err, stories.SearchTheLog)
		}
		return err
	case len(c.Logs) == 0 && isTerminal(env.stdin):
		err := c.searchHistory(env)
		if !errors.Is(err, errNoHistory) {
			return err
		}
	}
	search, err := decisions.NewSearch(c.What)
	if err != nil {
		return err
	}
	log, err := env.readLogs(c.Logs, search.Add)
	if err != nil {
		return err
	}
	return search.Write(env.stdout, log, int(c.Last))
}

func (c *whyCommand) searchHistory(env *environment) error {
	err := c.alone(c.Logs)
	if err != nil {
		return err
	}
	query := history.Query{
		Text: c.What, From: c.From, To: c.To, Client: c.Client, Login: c.Login, Subject: c.Subject, MessageID: c.MessageID,
		Verdict: c.Verdict, Since: c.Since.start, Until: c.Until.end, Limit: int(c.Last),
	}
	return env.withHistory(func(store *history.Store) error {
		if c.JSON {
			return stories.WriteJSON(env.ctx, env.stdout, store, query)
		}
		return stories.Write(env.ctx, env.stdout, store, query)
	})
}
