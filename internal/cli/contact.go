package cli

import (
	"fmt"
	"io"
	"slices"
	"text/tabwriter"
	"time"

	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/mail/safetext"
	"github.com/postern/postern/internal/state/contacts"
)

type contactCommand struct {
	Block  contactBlockCommand  `cmd:"" help:"Block a sender for a mailbox or a domain."`
	Allow  contactAllowCommand  `cmd:"" help:"Allow a sender for a mailbox or a domain."`
	Forget contactForgetCommand `cmd:"" help:"Remove one sender, or all that is kept for an owner."`
	Show   contactShowCommand   `cmd:"" help:"List an owner's senders."`
	Import contactImportCommand `cmd:"" help:"Read lines of OWNER SENDER allow|block."`
}

type contactOwner struct {
	Owner string `arg:"" help:"A mailbox, or a domain."`
}

// with runs work on the owner, as the book spells it.
func (c contactOwner) with(env *environment, o setup.Options, work func(book contacts.Book, owner string) error) error {
	o.Plugins = env.plugins
	return env.withOptions(o, func(s *setup.Setup) error {
		owner, err := s.Services.Contacts.Owner(c.Owner)
		if err != nil {
			return err
		}
		return work(s.Services.Contacts, owner)
	})
}

type contactPair struct {
	contactOwner
	Sender string `arg:"" help:"An address, or a domain."`
}

func (c contactPair) set(env *environment, opinion contacts.Opinion) error {
	return c.with(env, setup.Options{}, func(book contacts.Book, owner string) error {
		sender, err := book.Sender(c.Sender)
		if err == nil {
			err = book.Set(env.ctx, time.Now(), contacts.Entry{Owner: owner, Sender: sender, Opinion: opinion})
		}
		if err == nil {
			_, err = fmt.Fprintf(env.stdout, "%s has %s %s\n", owner, opinion, sender)
		}
		return err
	})
}

type contactBlockCommand struct{ contactPair }

func (c *contactBlockCommand) Run(env *environment) error { return c.set(env, contacts.Blocked) }

type contactAllowCommand struct{ contactPair }

func (c *contactAllowCommand) Run(env *environment) error { return c.set(env, contacts.Allowed) }

type contactForgetCommand struct {
	contactOwner
	// It is a pointer so that a script's empty variable does not erase all.
	Sender *string `arg:"" optional:"" help:"An address or a domain. Without it, all of the owner's senders are erased."`
}

func (c *contactForgetCommand) Run(env *environment) error {
	return c.with(env, setup.Options{}, func(book contacts.Book, owner string) error {
		now := time.Now()
		entries, err := book.Of(env.ctx, now, owner)
		if err != nil {
			return err
		}
		if c.Sender == nil {
			err = book.Erase(env.ctx, now, owner)
			if err == nil {
				_, err = fmt.Fprintf(env.stdout, "erased all contacts of %s (%d)\n", owner, len(entries))
			}
			return err
		}
		sender, err := book.Sender(*c.Sender)
		if err != nil {
			return err
		}
		if !slices.ContainsFunc(entries, func(e contacts.Entry) bool { return e.Sender == sender }) {
			return fmt.Errorf("%s has no entry for %s; `postern contact show` lists its entries", owner, sender)
		}
		err = book.Forget(env.ctx, now, owner, sender)
		if err == nil {
			_, err = fmt.Fprintf(env.stdout, "%s has forgotten %s\n", owner, sender)
		}
		return err
	})
}

type contactShowCommand struct{ contactOwner }

func (c *contactShowCommand) Run(env *environment) error {
	return c.with(env, setup.Options{ReadOnly: true}, func(book contacts.Book, owner string) error {
		entries, err := book.Of(env.ctx, time.Now(), owner)
		if err != nil {
			return err
		}
		if len(entries) == 0 {
			_, err = fmt.Fprintln(env.stdout, owner, "has no contacts")
			return err
		}
		table := tabwriter.NewWriter(env.stdout, 0, 0, 2, ' ', 0)
		fmt.Fprintln(table, "SENDER\tIS\tUNTIL")
		for _, e := range entries {
			fmt.Fprintf(table, "%s\t%s\t%s\n", safetext.Line(e.Sender), e.Opinion, localTime(e.Expires))
		}
		return table.Flush()
	})
}

type contactImportCommand struct {
	File string `arg:"" optional:"" default:"-" help:"The file to read (default: standard input)."`
}

func (c *contactImportCommand) Run(env *environment) error {
	return env.withOptions(setup.Options{Plugins: env.plugins}, func(s *setup.Setup) error {
		var data []byte
		err := env.readEach([]string{c.File}, func(in io.Reader) (err error) {
			data, err = io.ReadAll(in)
			return err
		})
		if err != nil {
			return err
		}
		entries, err := s.Services.Contacts.Read(inputName(c.File), data)
		if err != nil {
			return fmt.Errorf("%w\nnothing was imported", err)
		}
		err = s.Services.Contacts.SetAll(env.ctx, time.Now(), entries)
		if err != nil {
			return fmt.Errorf("%w\nonly some were imported; it does no harm to import the file again", err)
		}
		_, err = fmt.Fprintf(env.stdout, "contacts imported: %d\n", len(entries))
		return err
	})
}
