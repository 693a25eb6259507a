package daemon

import (
	"context"
	"sync"
	"time"

	"github.com/postern/postern/acl"
	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/observe/events"
	"github.com/postern/postern/internal/observe/logline"
	"github.com/postern/postern/internal/observe/metrics"
	"github.com/postern/postern/internal/outbound"
	"github.com/postern/postern/internal/outbound/dsn"
	"github.com/postern/postern/internal/outbound/relayd"
	"github.com/postern/postern/internal/outbound/report"
	"github.com/postern/postern/internal/outbound/submit"
)

// makeObservers makes what is told of each decision. They last across reloads.
func (d *daemon) makeObservers() {
	d.events, d.recorder = events.NewSink(), report.NewRecorder(d.log)
	d.metrics = metrics.New(string(d.Name), d.Version, metrics.Sources{
		StaleLists:      func() []string { return d.current.Load().Lists.Stale() },
		DroppedLogLines: d.lines.Dropped,
		DroppedEvents:   d.droppedEvents,
		WaitingNotices:  func() (int, error) { return d.current.Load().Spool.Waiting() },
	})
}

func (d *daemon) droppedEvents() (dropped int64) {
	for _, count := range append(d.events.Counts(), d.recorder.Counts()...) {
		dropped += count.Dropped
	}
	return dropped
}

// install puts a loaded file in force.
func (d *daemon) install(s *setup.Setup) {
	services := s.Services
	services.Notify = dsn.Notifier(s.Spool, s.Config.Hostname, time.Now)
	services.Report = d.recorder.For(s.Reports)
	measured := s.Metrics != nil
	if measured {
		services.Timed = d.metrics.Latency
	}
	services.Log = func(decision *logline.Decision) {
		d.lines.Decision(decision)
		d.events.Decision(decision)
		if measured {
			d.metrics.Decision(decision)
		}
	}
	d.events.Use(s.Events)
	s.Connections.Share(s.Policy.Wants().Connections && d.runs(Milterd, s))
	d.current.Store(&running{Setup: s, policy: s.Policy.With(services)})

	for _, warning := range s.Warnings {
		d.log.Warn("policy warning", "at", warning.Pos.String(), "warning", warning.Text)
	}
	d.logListChanges(s.Lists.Faults())
}

func (d *daemon) policy() *acl.Policy { return d.current.Load().policy }

func (d *daemon) relayed(outcome relayd.Outcome) {
	d.events.Relayed(outcome)
	d.metrics.Delivery(outcome)
}

// startHelpers starts the work that goes on beside the doors.
func (d *daemon) startHelpers(ctx context.Context, helpers *sync.WaitGroup) {
	s := d.current.Load().Setup
	helpers.Go(func() { d.events.Run(ctx, d.log) })
	if d.runs(Policyd, s) || d.runs(Milterd, s) {
		helpers.Go(func() { d.recorder.Run(ctx) })
		helpers.Go(func() { submit.Run(ctx, func() *submit.Spool { return d.current.Load().Spool }, d.log) })
	}
	if d.runs(Milterd, s) {
		helpers.Go(func() { s.Connections.Run(ctx, time.Now, d.log) })
	}
	if d.runs(Relayd, s) || d.runs(Policyd, s) && s.Socketmap != nil {
		helpers.Go(func() { outbound.KeepFresh(ctx, func() *outbound.Policies { return d.current.Load().Outbound }) })
	}
}
