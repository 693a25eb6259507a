// Package replay runs a policy over past mail, and finds whose verdict would change.
//
// Neither kind of input holds all that a rule can read. A decision log has the
// envelope but no message, and a mailbox has the message but not the moment's
// counters. So each rule is tried as usual, and if its condition has read
// something that the input lacks, it is taken to do what it did at the time: to
// apply if the log names it, and otherwise not. A policy therefore agrees with
// its own log, and what differs is the work of rules that could be decided.
package replay

import (
	"bufio"
	"context"
	"errors"
	"io"

	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/inspect/decisions"
	"github.com/postern/postern/internal/mail/address"
)

// Options are the operator's choices.
type Options struct {
	// Recipients, if any, are those of every message in a mailbox.
	Recipients []address.Address
	// Examples is how many recipients to keep for each change; 0 keeps all.
	Examples int
	// Progress, if set, is told the number of messages after each.
	Progress func(messages int)
}

// Run is one replay, over any number of inputs.
type Run struct {
	setup   *setup.Setup
	options Options
	report  *Report
	log     *logReplay // nil until there is such input
	mailbox *mailboxReplay
}

// New begins a replay against the policy of s.
func New(s *setup.Setup, o Options) *Run {
	return &Run{setup: s, options: o, report: newReport(o.Examples)}
}

// File replays an mbox or a decision log, whichever it is.
func (r *Run) File(ctx context.Context, name string, file io.Reader) error {
	in := bufio.NewReader(file)
	if isMbox(in) {
		return r.mbox(ctx, name, in)
	}
	return r.Log(ctx).Read(in)
}

// Log replays the decisions that are put into it.
func (r *Run) Log(ctx context.Context) *decisions.Log {
	if r.log == nil {
		r.log = newLogReplay(r)
		r.report.log = decisions.NewLog(func(m *decisions.Mail) { r.log.replay(ctx, m) })
	}
	return r.report.log
}

// Finish gives the report. It is an error if the input held no mail.
func (r *Run) Finish() (*Report, error) {
	if r.log != nil {
		if err := r.report.log.Finish(); err != nil {
			return nil, errors.Join(err, errors.New(`an mbox must start with a "From " line; for one .eml file, use postern explain --message`))
		}
	}
	if r.report.Messages == 0 && r.log == nil {
		return nil, errors.New("the input holds no message")
	}
	return r.report, nil
}

func (r *Run) countMessage() {
	if r.report.Messages++; r.options.Progress != nil {
		r.options.Progress(r.report.Messages)
	}
}
