package cli

import (
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"time"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/inspect/decisions"
	"github.com/postern/postern/internal/inspect/page"
	"github.com/postern/postern/internal/observe/history"
)

type historyCommand struct {
	Forget historyForgetCommand `cmd:"" help:"Erase the messages from an address, and its part in all others."`
}

type historyForgetCommand struct {
	Address string `arg:"" help:"The person's address. Its tagged forms are erased too."`
}

func (c *historyForgetCommand) Run(env *environment) error {
	return env.withHistory(func(store *history.Store) error {
		count, err := store.Forget(env.ctx, c.Address)
		if err != nil {
			return err
		}
		out := page.New()
		out.Line("Erased %s from %s.", c.Address, page.Count(count, "message"))
		return out.Print(env.stdout)
	})
}

var errNoHistory = errors.New("there is no [history] section, so no history is kept")

// withHistory reads only the policy's keys, so its lists and DKIM keys need not be readable.
func (e *environment) withHistory(work func(*history.Store) error) error {
	var problems tomlfile.Problems
	store := history.Open(config.Load(e.config, &problems), filepath.Dir(e.config), nil, &problems)
	defer func() { _ = store.CloseBut(nil) }()
	problems.ExcuseSecretsBut("history.url")
	switch {
	case problems.Err() != nil:
		return problems.Err()
	case store == nil:
		return fmt.Errorf("%s: %w", e.config, errNoHistory)
	}
	return work(store)
}

// historyFlags make a command read the history in place of a log.
type historyFlags struct {
	History bool   `help:"Read the history, and not a log."`
	Since   moment `placeholder:"TIME" help:"Only mail in the history whose first attempt was at this time or later. Write 2h, 7d, today, yesterday, 2026-03-01 or \"2026-03-01 14:30\"."`
	Until   moment `placeholder:"TIME" help:"Only mail in the history whose first attempt was up to this time. A day is included whole."`
}

func (f *historyFlags) wanted() bool { return *f != historyFlags{} }

func (f *historyFlags) alone(files []string) error {
	if len(files) > 0 {
		return fmt.Errorf("%q would not be read, since the flags ask for the history; put words to search for in quotes", files[0])
	}
	return nil
}

func (f *historyFlags) readInto(env *environment, log *decisions.Log) error {
	return env.withHistory(func(store *history.Store) error {
		err := store.Decisions(env.ctx, f.Since.start, f.Until.end, log.Add)
		if err == nil && log.Decisions == 0 {
			return errors.New("the history has no verdict from that time")
		}
		return err
	})
}

// moment is a time as people give it. It lasts if it is a day.
type moment struct{ start, end time.Time }

func (m *moment) UnmarshalText(text []byte) (err error) {
	*m, err = parseMoment(strings.TrimSpace(string(text)), time.Now())
	return err
}

func parseMoment(text string, now time.Time) (moment, error) {
	date := text
	switch strings.ToLower(text) {
	case "today":
		date = now.Format(time.DateOnly)
	case "yesterday":
		date = now.AddDate(0, 0, -1).Format(time.DateOnly)
	}
	if day, err := time.ParseInLocation(time.DateOnly, date, now.Location()); err == nil {
		return moment{day, day.AddDate(0, 0, 1)}, nil
	}
	for _, layout := range []string{time.RFC3339, time.DateTime, "2006-01-02 15:04", "2006-01-02T15:04:05", "2006-01-02T15:04", page.TimeFormat} {
		if t, err := time.ParseInLocation(layout, text, now.Location()); err == nil {
			return moment{t, t}, nil
		}
	}
	var ago tomlfile.Duration
	if ago.UnmarshalText([]byte(text)) != nil {
		return moment{}, fmt.Errorf(`%q is not a time such as 2h, 7d, yesterday, 2026-03-01 or "2026-03-01 14:30"`, text)
	}
	t := now.Add(-time.Duration(ago))
	return moment{t, t}, nil
}
