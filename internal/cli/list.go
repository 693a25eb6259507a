package cli

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/lists/table"
	"github.com/postern/postern/internal/mail/safetext"
	"github.com/postern/postern/internal/state/liststore"
)

type listCommand struct {
	Add    listAddCommand    `cmd:"" help:"Put entries into a list, or change when they expire."`
	Remove listRemoveCommand `cmd:"" help:"Take entries out of a list."`
	Show   listShowCommand   `cmd:"" help:"Print a list's entries, and when they expire."`
}

type listArgument struct {
	List string `arg:"" help:"state:NAME or redis:KEY. A name alone is state:NAME."`
}

func (a listArgument) name() (string, error) {
	if !strings.Contains(a.List, ":") {
		return table.Writable("state:" + a.List)
	}
	return table.Writable(a.List)
}

// withEntries reads none of the policy's lists, so that it works when a faulty
// entry keeps the policy from loading.
func (a listArgument) withEntries(env *environment, readOnly bool, work func(liststore.Lists, string, []liststore.Entry) error) error {
	name, err := a.name()
	if err != nil {
		return err
	}
	s, err := setup.Connect(env.config, setup.Options{ReadOnly: readOnly})
	if err != nil {
		return err
	}
	defer func() { _ = s.Close() }()
	entries, err := s.ListStore.Entries(env.ctx, time.Now(), name)
	if err != nil {
		return err
	}
	return work(s.ListStore, name, entries)
}

type listAddCommand struct {
	listArgument
	Entries []string           `arg:"" name:"entry" help:"An address, a domain, a network or a login, as in a list file."`
	Expire  *tomlfile.Duration `placeholder:"DURATION" help:"Take the entries out again after this time, such as 12h or 7d (default: never)."`
}

func (c *listAddCommand) Run(env *environment) error {
	name, err := c.name()
	if err != nil {
		return err
	}
	var ttl time.Duration
	if c.Expire != nil {
		ttl = time.Duration(*c.Expire)
		if ttl < time.Second {
			return errors.New("--expire must be at least 1s; leave it out to keep the entries for good")
		}
	}
	return env.withOptions(setup.Options{Plugins: env.plugins}, func(s *setup.Setup) error {
		texts, err := s.Lists.Spell(name, c.Entries)
		if err != nil {
			return fmt.Errorf("%w\nnothing was added", err)
		}
		for _, text := range texts {
			now := time.Now()
			entry := liststore.NewEntry(text, now, ttl)
			if err := s.ListStore.Set(env.ctx, now, name, entry); err != nil {
				return err
			}
			fmt.Fprintln(env.stdout, "added", describeEntry(entry))
		}
		return nil
	})
}

type listRemoveCommand struct {
	listArgument
	Entries []string `arg:"" name:"entry" help:"An entry to take out, in any spelling."`
}

// Run fails for an entry that is not there, so that a slip does not pass for done.
func (c *listRemoveCommand) Run(env *environment) error {
	return c.withEntries(env, false, func(lists liststore.Lists, name string, entries []liststore.Entry) error {
		var missing error
		for _, text := range c.Entries {
			same := slices.DeleteFunc(slices.Clone(entries), func(e liststore.Entry) bool { return !table.SameEntry(e.Text, text) })
			if len(same) == 0 {
				missing = errors.Join(missing, fmt.Errorf("%s has no entry %q; `postern list show %[1]s` prints those that it has", name, text))
			}
			for _, e := range same {
				if err := lists.Remove(env.ctx, time.Now(), name, e.Text); err != nil {
					return err
				}
				fmt.Fprintln(env.stdout, "removed", safetext.Line(e.Text))
			}
		}
		return missing
	})
}

type listShowCommand struct{ listArgument }

// Run prints the list in the form of a list file.
func (c *listShowCommand) Run(env *environment) error {
	return c.withEntries(env, true, func(_ liststore.Lists, name string, entries []liststore.Entry) error {
		var text strings.Builder
		for _, e := range entries {
			fmt.Fprintln(&text, describeEntry(e))
		}
		if len(entries) == 0 {
			fmt.Fprintf(&text, "# %s has no entries\n", safetext.Line(name))
		}
		_, err := fmt.Fprint(env.stdout, text.String())
		return err
	})
}

func describeEntry(e liststore.Entry) string {
	if e.Expires.IsZero() {
		return safetext.Line(e.Text)
	}
	return safetext.Line(e.Text) + "  # until " + e.Expires.Format(time.RFC3339)
}
