package mtalog

import (
	"context"
	"log/slog"

	"github.com/postern/postern/internal/task"
)

// Journal is the source that stands for systemd's journal.
const Journal = "journal"

// Follow emits the events of source, which is a file's path or [Journal], until ctx ends.
// It starts after from, or at the present end if from is empty or of the other kind of
// source. emit may block, and is not called once ctx has ended. A log that cannot be read
// is warned of once, and tried again.
func Follow(ctx context.Context, source string, from Position, emit func(Event), log *slog.Logger) {
	r := &reader{parser: newParser(), emit: emit, log: log.With("mta_log", source)}
	if source == Journal {
		followJournal(ctx, r, from)
		return
	}
	followFile(ctx, r, source, from)
}

// reader is what following a file and following the journal have in common.
type reader struct {
	*parser
	emit   func(Event)
	log    *slog.Logger
	warned string // of this fault, which has not been cured since
}

// line and entry skip what makes the parser panic, since a restart would meet it again.
func (r *reader) line(line string) []Event {
	defer task.Recover("parsing the MTA's log", nil)
	return r.parser.line(line)
}

func (r *reader) entry(e entry) []Event {
	defer task.Recover("parsing the MTA's log", nil)
	return r.parser.entry(e)
}

// send emits the events of one line. Only the last moves the position past that line, so
// that a restart between two of them loses neither.
func (r *reader) send(ctx context.Context, events []Event, before, after Position) {
	for i, event := range events {
		if ctx.Err() != nil {
			return
		}
		event.Position = before
		if i == len(events)-1 {
			event.Position = after
		}
		r.emit(event)
	}
}

func (r *reader) warn(fault, remedy string) {
	if fault != r.warned {
		r.log.Warn("the MTA's log cannot be read, so the history will not say what became of each copy", "error", fault, "remedy", remedy)
	}
	r.warned = fault
}

func (r *reader) cured() {
	if r.warned != "" {
		r.log.Info("the MTA's log is being read")
	}
	r.warned = ""
}
