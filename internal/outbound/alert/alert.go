// Package alert writes the mail that tells the operator of a lock.
package alert

import (
	"cmp"
	"context"
	"fmt"
	"regexp"
	"strings"
	"time"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/safetext"
	"github.com/postern/postern/internal/outbound/submit"
	"github.com/postern/postern/internal/state"
	"github.com/postern/postern/internal/state/locks"
)

// mostAlerts bounds the mail that a flood of locks sends, from all hosts together.
var mostAlerts = state.Limit{Max: 20, Per: time.Hour}

// Alerter sends nothing if To is the null address.
type Alerter struct {
	To       address.Address
	Hostname string
	Spool    *submit.Spool
	Counters state.Counters
}

// Send puts the alert for a new lock into the spool.
func (a Alerter) Send(ctx context.Context, lock locks.Lock) error {
	if a.To.IsNull() {
		return nil
	}
	usage, err := a.Counters.Take(ctx, lock.Since, state.Counter{Rule: "accounts.alert", Value: "all"}, mostAlerts, 1)
	if err != nil || !usage.Allowed {
		return err
	}
	text := describe(lock, a.Hostname)
	if usage.Used == mostAlerts.Max {
		text += fmt.Sprintf("\nThis is alert %d within an hour, so further locks may send none.\nTo see them all, run: postern locks\n", usage.Used)
	}
	draft := submit.Draft{
		From: address.Address{Local: "postmaster", Domain: a.Hostname}, To: a.To, Date: lock.Since,
		Subject: "Postern has locked " + safetext.Line(lock.Value),
		Type:    "multipart/mixed", Parts: []submit.Part{submit.Text(text)},
	}
	// The null sender draws no automatic reply, and no limit by sender counts it.
	key := fmt.Sprintf("lock %q %q %d", lock.Value, lock.Rule, lock.Since.UnixMilli())
	return a.Spool.Add(submit.Message{Key: key, Recipient: a.To, Data: draft.Bytes()})
}

func describe(lock locks.Lock, hostname string) string {
	what, effect, until := "the value", "The rule refuses or holds its mail", "it is unlocked"
	if lock.Login {
		what, effect = "the login", "None of its mail is delivered"
	}
	if !lock.Until.IsZero() {
		until = lock.Until.Format(time.RFC1123)
	}
	var text strings.Builder
	fmt.Fprintf(&text, "Postern on %s has locked %s %s.\n%s until %s.\n\n", hostname, what, safetext.Line(lock.Value), effect, until)
	fmt.Fprintf(&text, "Rule:   %s\n", cmp.Or(safetext.Line(lock.Rule), "none; it was locked by hand"))
	if lock.Reason != "" {
		fmt.Fprintf(&text, "Reason: %s\n", safetext.Line(lock.Reason))
	}
	if len(lock.Clients) > 0 {
		fmt.Fprintf(&text, "\nIts recent client addresses:\n\n  %s\n", strings.Join(lock.Clients, "\n  "))
	}
	fmt.Fprintf(&text, "\nIf a password was stolen, change it first. Then lift the lock with:\n\n  postern unlock %s\n", argument(lock.Value))
	return text.String()
}

var plainWord = regexp.MustCompile(`^\w[\w@.:/+=-]*$`)

// argument keeps a client's text from acting in the shell that it is pasted into.
func argument(value string) string {
	if plainWord.MatchString(value) {
		return value
	}
	return "-- '" + strings.ReplaceAll(safetext.Line(value), "'", `'\''`) + "'"
}
