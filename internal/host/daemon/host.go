package daemon

import (
	"errors"
	"log/slog"
	"sync/atomic"

	"github.com/postern/postern/acl"
	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/observe/events"
	"github.com/postern/postern/internal/observe/history"
	"github.com/postern/postern/internal/observe/logline"
	"github.com/postern/postern/internal/observe/metrics"
	"github.com/postern/postern/internal/outbound/report"
	"github.com/postern/postern/internal/task"
)

// host is the policy in force, and all that it needs to run: its lists, notices,
// reports, events and log. It opens no listener and leaves the process as it is,
// so that it can also live in another's program.
type host struct {
	Options
	lines             *logline.Writer
	log               *slog.Logger
	stopLoggingPanics func()

	current atomic.Pointer[running]
	file    fileWatch

	metrics  *metrics.Metrics
	events   *events.Sink
	history  *history.Recorder
	recorder *report.Recorder
}

// running is the policy file that is in force.
type running struct {
	*setup.Setup
	policy *acl.Policy // Setup's, with the host's own services
}

// newHost loads the policy file and puts it in force. The caller goes on with
// startHelpers and watch, and ends with close.
func newHost(o Options) (*host, error) {
	h := &host{Options: o, lines: logline.NewWriter(o.Log), file: fileWatch{path: o.Config}}
	h.log = h.lines.Logger()
	h.stopLoggingPanics = task.LogTo(h.log)
	h.makeObservers()
	first, err := h.load(nil)
	if err != nil {
		h.stopLoggingPanics()
		_ = h.lines.Close()
		return nil, err
	}
	h.install(first)
	return h, nil
}

func (h *host) close() error {
	err := task.Try("closing the stores", h.current.Load().Close)
	h.stopLoggingPanics()
	return errors.Join(err, h.lines.Close())
}

func (h *host) policy() *acl.Policy { return h.current.Load().policy }

// runs reports whether this process is to do a daemon's work under s.
func (h *host) runs(name Name, s *setup.Setup) bool {
	if h.Name == embedded { // it judges mail whatever sections the file has
		return name != Relayd
	}
	configured := map[Name]bool{Policyd: s.Policyd != nil, Milterd: s.Milter != nil, Relayd: s.Relayd != nil}
	return configured[name] && (h.Name == name || h.Name == All)
}

func (h *host) logFor(name Name) *slog.Logger { return h.log.With("door", name) }
