// Package admin is the work of the `postern state` subcommands.
package admin

import (
	"context"
	"errors"
	"fmt"
	"io"
	"text/tabwriter"
	"time"

	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/safetext"
	"github.com/postern/postern/internal/state"
	"github.com/postern/postern/internal/state/record"
)

// Top lists the n fullest counters of a rule, or of all rules if it is "".
func Top(ctx context.Context, w io.Writer, store state.Counters, now time.Time, rule string, n int) error {
	if n < 1 {
		return fmt.Errorf("cannot list %d counters; ask for 1 or more", n)
	}
	counts, err := store.Top(ctx, now, rule, n)
	if err != nil {
		return err
	}
	if len(counts) == 0 {
		_, err := fmt.Fprintln(w, "nothing is counted at present")
		return err
	}
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "USED\tMAX\tPER\tRULE\tVALUE")
	for _, c := range counts {
		fmt.Fprintf(table, "%d\t%d\t%v\t%s\t%s\n", c.Used, c.Max, tomlfile.Duration(c.Per), safetext.Line(c.Rule), safetext.Line(c.Value))
	}
	return table.Flush()
}

// Show describes one counter.
func Show(ctx context.Context, w io.Writer, store state.Counters, now time.Time, counter state.Counter) error {
	c, err := find(ctx, store, now, counter)
	if err != nil {
		return err
	}
	in := func(t time.Time) tomlfile.Duration {
		return tomlfile.Duration((t.Sub(now) + time.Second - 1).Truncate(time.Second))
	}
	_, err = fmt.Fprintf(w, "rule:   %s\nvalue:  %s\nused:   %d of %d per %v\neases:  in %v\nclears: in %v\n",
		safetext.Line(c.Rule), safetext.Line(c.Value), c.Used, c.Max, tomlfile.Duration(c.Per), in(c.Eases), in(c.Clears))
	return err
}

// Reset empties one counter.
func Reset(ctx context.Context, w io.Writer, store state.Counters, now time.Time, counter state.Counter) error {
	c, err := find(ctx, store, now, counter)
	if errors.Is(err, record.ErrDamaged) {
		err = nil // a reset is the cure
	}
	if err != nil {
		return err
	}
	if err := store.Reset(ctx, now, c.Counter); err != nil {
		return err
	}
	_, err = fmt.Fprintf(w, "reset %q for %q, which stood at %d\n", c.Rule, c.Value, c.Used)
	return err
}

// find also tries the value in folded case, as logins and addresses are
// counted. A miss is an error, so that a mistyped reset does not pass for done.
func find(ctx context.Context, store state.Counters, now time.Time, counter state.Counter) (state.Count, error) {
	for _, value := range []string{counter.Value, address.Fold(counter.Value)} {
		if c, found, err := store.Show(ctx, now, state.Counter{Rule: counter.Rule, Value: value}); found || err != nil {
			return c, err
		}
	}
	return state.Count{}, fmt.Errorf("the rule %q has counted nothing for %q; `postern state top` lists what is counted", counter.Rule, counter.Value)
}
