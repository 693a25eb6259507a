package report

import (
	"context"
	"log/slog"
	"sync/atomic"

	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/outbound/backlog"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/task"
)

// Recorder takes results and never blocks. One lasts as long as its process,
// so that a reload loses none.
type Recorder struct {
	log      *slog.Logger
	tallies  *backlog.Queue[tally]
	history  *backlog.Queue[[]byte]
	failures *backlog.Queue[failure]

	historyFile atomic.Pointer[tomlfile.Path]
}

// NewRecorder returns a Recorder, which writes nothing until it is Run.
func NewRecorder(log *slog.Logger) *Recorder {
	r := &Recorder{log: log}
	r.tallies = backlog.New("dmarc.aggregate", storeTallies)
	r.history = backlog.New("dmarc.history_file", r.writeHistory)
	r.failures = backlog.New("dmarc.failure", r.sendFailures)
	return r
}

// For returns door.Services.Report for s: nil if s records nothing.
func (r *Recorder) For(s *Settings) func(context.Context, door.Authenticated) {
	if !s.config.Records() {
		return nil
	}
	return func(_ context.Context, m door.Authenticated) { r.record(s, m) }
}

func (r *Recorder) record(s *Settings, m door.Authenticated) {
	facts, ok := newRow(m)
	if !ok {
		return
	}
	now := s.deps.Now()
	if s.config.Aggregate && len(m.DMARC.Record.AggregateURIs) > 0 {
		t := tally{s, subject{dayOf(now), m.DMARC.Domain}, m.DMARC.Record.Text, facts.encode()}
		r.tallies.Add(t, len(t.policy)+len(t.row))
	}
	if s.config.HistoryFile != "" {
		entry := historyText(m, facts, s.deps.Hostname, now)
		r.historyFile.Store(&s.config.HistoryFile)
		r.history.Add(entry, cap(entry))
	}
	if s.config.Failure && s.mayReportFailure(m) {
		r.failures.Add(newFailure(s, m, facts, now), 2*m.Header.Size()+1024)
	}
}

// Run works until ctx ends, and then flushes for a few seconds at most. The
// store must stay open until it returns.
func (r *Recorder) Run(ctx context.Context) {
	queues := []func(context.Context, *slog.Logger){r.tallies.Run, r.history.Run, r.failures.Run}
	task.Each("recording for reports", queues, 0, func(_ int, run func(context.Context, *slog.Logger)) { run(ctx, r.log) })
}

// Counts has the totals for aggregate results, the history file and failures.
func (r *Recorder) Counts() []backlog.Count {
	return []backlog.Count{r.tallies.Count(), r.history.Count(), r.failures.Count()}
}
