package daemon

import (
	"context"
	"errors"
	"os"
	"time"

	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/lists/table"
	"github.com/postern/postern/internal/task"
)

// watch keeps the policy and its lists current until ctx ends.
func (h *host) watch(ctx context.Context, hangups <-chan os.Signal, reload func()) {
	tick := time.NewTicker(time.Second)
	defer tick.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-hangups:
			reload()
		case <-tick.C:
			h.lookForChanges(ctx, reload)
		}
	}
}

func (h *host) lookForChanges(ctx context.Context, reload func()) {
	defer task.Recover("looking for changes", nil)
	h.file.look()
	if h.file.hasSettled() {
		reload()
	}
	h.logListChanges(h.current.Load().Lists.Refresh(ctx))
}

func (h *host) load(previous *setup.Setup) (_ *setup.Setup, err error) {
	defer task.Recover("loading the policy", &err)
	h.file.markRead()
	s, err := setup.Load(h.Config, setup.Options{
		Plugins: h.Plugins, Previous: previous, Log: h.log,
		WrapResolver: h.metrics.Resolver, ObserveCheck: h.metrics.Check, SawSecrets: h.file.addSecrets,
	})
	if err == nil {
		s.Warnings = append(s.Warnings, s.Lists.AbsentSources()...)
	}
	return s, err
}

// reload puts the file in force again, unless it is faulty or adopt refuses it.
func (h *host) reload(adopt func(*setup.Setup) error) {
	defer task.Recover("reloading", nil)
	old := h.current.Load().Setup
	s, err := h.load(old)
	if err == nil {
		err = task.Try("reloading", func() error { return adopt(s) })
		if err != nil {
			_ = s.CloseBut(old)
		}
	}
	h.metrics.Reloaded(err)
	if err != nil {
		h.log.Error("reload failed; the old policy stays in force", "error", err)
		return
	}
	h.install(s)
	old.Lists.CloseBut(s.Lists)
	h.log.Info("reloaded", "config", h.Config)
}

// checkPart refuses a file under which policyd would leave its work to a milter that
// is not running, or do it again beside one that is.
func (h *host) checkPart(s *setup.Setup) error {
	if h.runs(Policyd, s) && s.Policy.MilterWired() != h.policy().MilterWired() {
		return errors.New(h.Config + ": [milterd] was added or removed, which changes policyd's part and so takes a restart")
	}
	return nil
}

func (h *host) logListChanges(changes []table.Change) {
	for _, change := range changes {
		switch {
		case change.AtServer:
			h.log.Warn("table fails; keys found in the last hour are still found", "list", change.Source, "error", change.Err)
		case change.Err != nil:
			h.log.Warn("list not loaded; its last good copy, if any, stays in force", "list", change.Source, "error", change.Err)
		default:
			h.log.Info("list loaded", "list", change.Source, "entries", change.Entries)
		}
	}
}
