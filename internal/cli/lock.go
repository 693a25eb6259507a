package cli

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/safetext"
	"github.com/postern/postern/internal/state/locks"
	"github.com/postern/postern/internal/state/record"
)

type lockCommand struct {
	Login string          `arg:"" help:"The login, as the client gives it."`
	For   config.LockTime `default:"forever" placeholder:"TIME" help:"How long, as in 24h or 7d (default: until it is unlocked)."`
}

func (c *lockCommand) Run(env *environment) error {
	lock, err := locks.OnLogin(c.Login, time.Now(), time.Duration(c.For))
	if err != nil {
		return err
	}
	return env.withOptions(setup.Options{Plugins: env.plugins}, func(s *setup.Setup) error {
		if !s.Config.ReadsLocks() {
			return errors.New("the policy would not look for this lock; give it an [accounts] section, which may be empty")
		}
		isNew, err := s.Services.Locks.Set(env.ctx, &lock)
		if err != nil {
			return err
		}
		if !isNew {
			_, err = fmt.Fprintf(env.stdout, "%q is locked by hand already; to change for how long, unlock it first\n", lock.Value)
			return err
		}
		fmt.Fprintf(env.stdout, "locked %q for %v\n", lock.Value, c.For)
		if err := s.Alerts.Send(env.ctx, lock); err != nil {
			fmt.Fprintf(env.stdout, "warning: the alert was not sent: %v\n", err)
		}
		return nil
	})
}

type unlockCommand struct {
	Value string `arg:"" help:"The login or other value, as postern locks shows it."`
}

// Run fails if nothing is locked, so that a mistyped unlock does not pass for done.
func (c *unlockCommand) Run(env *environment) error {
	return env.withOptions(setup.Options{Plugins: env.plugins}, func(s *setup.Setup) error {
		keeper, now := s.Services.Locks, time.Now()
		for _, value := range []string{c.Value, address.Fold(c.Value)} {
			held, err := keeper.On(env.ctx, now, value)
			if len(held) == 0 && err == nil {
				continue
			}
			if err == nil || errors.Is(err, record.ErrDamaged) { // for which this is the cure
				err = keeper.Lift(env.ctx, now, value, held)
			}
			if err == nil {
				_, err = fmt.Fprintf(env.stdout, "unlocked %q\n", value)
			}
			return err
		}
		return fmt.Errorf("%q is not locked; `postern locks` lists what is, and a login there may have a domain", c.Value)
	})
}

type locksCommand struct{}

func (locksCommand) Run(env *environment) error {
	return env.withPolicy(func(s *setup.Setup) error {
		all, err := s.Services.Locks.All(env.ctx, time.Now())
		if err != nil {
			return err
		}
		if len(all) == 0 {
			_, err = fmt.Fprintln(env.stdout, "nothing is locked")
			return err
		}
		table := tabwriter.NewWriter(env.stdout, 0, 0, 2, ' ', 0)
		fmt.Fprintln(table, "VALUE\tRULE\tSINCE\tUNTIL\tLATEST CLIENTS")
		for _, lock := range all {
			fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%s\n", safetext.Line(lock.Value), cmp.Or(safetext.Line(lock.Rule), "(by hand)"),
				localTime(lock.Since), cmp.Or(localTime(lock.Until), "(no end)"), strings.Join(lock.Clients[max(0, len(lock.Clients)-3):], " "))
		}
		return table.Flush()
	})
}

// localTime is "" for the zero time.
func localTime(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return t.Local().Format("2006-01-02 15:04")
}
