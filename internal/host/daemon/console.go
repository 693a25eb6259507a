package daemon

import (
	"context"
	"log/slog"
	"net"
	"slices"

	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/net/listen"
	"github.com/postern/postern/internal/outbound/backlog"
)

// View is what the console sees of the host that serves it.
type View struct {
	Setup func() *setup.Setup // the one in force
	Log   *slog.Logger
	// Backlogs counts what waits to be written or sent, and what was dropped.
	Backlogs func() []backlog.Count
}

// ServeConsole serves the web console on a listener until ctx ends.
type ServeConsole func(context.Context, net.Listener, View) error

func (d *daemon) consoleDoorway() doorway {
	spec := func(s *setup.Setup) *listen.Spec {
		if !d.hasConsole(s) {
			return nil
		}
		return s.Console
	}
	view := View{Setup: func() *setup.Setup { return d.current.Load().Setup }, Log: d.log, Backlogs: d.backlogs}
	return doorway{"", "console.listen", spec, func(ctx context.Context, l net.Listener) error { return d.Console(ctx, l, view) }}
}

func (d *daemon) hasConsole(s *setup.Setup) bool {
	return d.Name == All && d.Console != nil && s.Console != nil
}

func (h *host) backlogs() []backlog.Count {
	return slices.Concat(h.events.Counts(), h.recorder.Counts(), []backlog.Count{h.history.Count()})
}
