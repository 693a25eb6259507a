package daemon

import (
	"context"
	"sync"
	"time"

	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/observe/events"
	"github.com/postern/postern/internal/observe/history"
	"github.com/postern/postern/internal/observe/metrics"
	"github.com/postern/postern/internal/outbound"
	"github.com/postern/postern/internal/outbound/dsn"
	"github.com/postern/postern/internal/outbound/relayd"
	"github.com/postern/postern/internal/outbound/report"
	"github.com/postern/postern/internal/outbound/submit"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/state/locks"
	"github.com/postern/postern/internal/task"
)

// makeObservers makes what is told of each decision. They last across reloads.
func (h *host) makeObservers() {
	h.events, h.history, h.recorder = events.NewSink(), history.NewRecorder(), report.NewRecorder(h.log)
	h.metrics = metrics.New(string(h.Name), h.Version, metrics.Sources{
		Panics:          task.Panics,
		StaleLists:      func() []string { return h.current.Load().Lists.Stale() },
		DroppedLogLines: h.lines.Dropped,
		DroppedEvents:   h.droppedEvents,
		DroppedHistory:  func() int64 { return h.history.Count().Dropped },
		WaitingNotices:  func() (int, error) { return h.current.Load().Spool.Waiting() },
	})
}

func (h *host) droppedEvents() (dropped int64) {
	for _, count := range append(h.events.Counts(), h.recorder.Counts()...) {
		dropped += count.Dropped
	}
	return dropped
}

// install puts a loaded file in force.
func (h *host) install(s *setup.Setup) {
	services := s.Services
	services.Notify = dsn.Notifier(s.Spool, s.Config.Hostname, time.Now)
	services.Report = h.recorder.For(s.Reports)
	services.Locked = func(ctx context.Context, lock locks.Lock) {
		h.log.Warn("locked", "value", lock.Value, "rule", lock.Rule, "reason", lock.Reason)
		h.metrics.Locked()
		h.events.Locked(lock)
		if err := s.Alerts.Send(ctx, lock); err != nil {
			h.log.Error("the alert for a lock was not sent", "value", lock.Value, "error", err)
		}
	}
	measured := s.Metrics != nil
	if measured {
		services.Timed = h.metrics.Latency
	}
	services.Log = func(decision door.Decision) {
		h.lines.Decision(&decision)
		h.events.Decision(&decision)
		if measured {
			h.metrics.Decision(&decision)
		}
	}
	if s.History != nil {
		services.Record = h.history.Use(s.History)
	}
	h.events.Use(s.Events)
	s.Connections.Share(s.Policy.Wants().Connections && h.runs(Milterd, s))
	h.current.Store(&running{Setup: s, policy: s.Policy.With(services)})

	for _, warning := range s.Warnings {
		h.log.Warn("policy warning", "at", warning.Pos.String(), "warning", warning.Text)
	}
	h.logListChanges(s.Lists.Faults())
}

func (h *host) relayed(outcome relayd.Outcome) {
	h.events.Relayed(outcome)
	h.metrics.Delivery(outcome)
}

// startHelpers starts the work that goes on beside the doors.
func (h *host) startHelpers(ctx context.Context, helpers *sync.WaitGroup) {
	s := h.current.Load().Setup
	start := func(name string, worker func(context.Context)) { keepRunning(ctx, helpers, name, worker) }
	start("sending events", func(ctx context.Context) { h.events.Run(ctx, h.log) })
	if h.runs(Policyd, s) || h.runs(Milterd, s) {
		start("recording for reports", h.recorder.Run)
		start("sending from the spool", func(ctx context.Context) {
			submit.Run(ctx, func() *submit.Spool { return h.current.Load().Spool }, h.log)
		})
	}
	if s.History != nil && (h.runs(Policyd, s) || h.runs(Milterd, s)) {
		start("keeping the history", func(ctx context.Context) { h.history.Run(ctx, h.log) })
		// Where the doors run apart, policyd reads the log for both.
		if s.History.MTALog() != "" && (h.runs(Policyd, s) || s.Policyd == nil) {
			start("following the MTA's log", func(ctx context.Context) { h.history.Follow(ctx, h.events.Logged, h.log) })
		}
	}
	if h.runs(Milterd, s) {
		start("sharing connection counts", func(ctx context.Context) { s.Connections.Run(ctx, time.Now, h.log) })
	}
	if h.runs(Relayd, s) || h.runs(Policyd, s) && s.Socketmap != nil {
		start("refreshing MTA-STS policies", func(ctx context.Context) {
			outbound.KeepFresh(ctx, func() *outbound.Policies { return h.current.Load().Outbound })
		})
	}
}

// keepRunning starts a worker without which the daemon would be only half alive.
func keepRunning(ctx context.Context, group *sync.WaitGroup, name string, worker func(context.Context)) {
	group.Go(task.Guard(name, func() { task.Restart(ctx, name, worker) }))
}
