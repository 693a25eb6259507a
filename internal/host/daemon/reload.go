package daemon

import (
	"context"
	"errors"
	"os"
	"slices"
	"time"

	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/lists/table"
)

// watch keeps the policy and its lists current until ctx ends.
func (d *daemon) watch(ctx context.Context, hangups <-chan os.Signal) {
	tick := time.NewTicker(time.Second)
	defer tick.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-hangups:
			d.reload()
		case <-tick.C:
			if d.file.hasSettled() {
				d.reload()
			}
			d.logListChanges(d.current.Load().Lists.Refresh(ctx))
		}
	}
}

func (d *daemon) load(previous *setup.Setup) (*setup.Setup, error) {
	d.file.markRead()
	s, err := setup.Load(d.Config, setup.Options{
		Plugins: d.Plugins, Previous: previous, Log: d.log,
		WrapResolver: d.metrics.Resolver, ObserveCheck: d.metrics.Check,
	})
	if err == nil {
		s.Warnings = append(s.Warnings, s.Lists.ZeroByteFiles()...)
	}
	return s, err
}

func (d *daemon) reload() {
	notifySystemd("RELOADING=1")
	defer notifySystemd("READY=1")

	old := d.current.Load().Setup
	s, err := d.load(old)
	if err == nil {
		if err = d.checkDoors(s); err != nil {
			_ = s.CloseBut(old)
		}
	}
	d.metrics.Reloaded(err)
	if err != nil {
		d.log.Error("reload failed; the old policy stays in force", "error", err)
		return
	}
	for _, door := range d.doors {
		if door.listener.Update(door.spec(s)) {
			d.log.Warn("a listener has changed, which takes a restart", "key", door.key)
		}
	}
	d.install(s)
	d.log.Info("reloaded", "config", d.Config)
}

// checkDoors refuses a file that counts on other doors than those that are
// open: policyd would leave its work to a milter that is not running.
func (d *daemon) checkDoors(s *setup.Setup) error {
	if !slices.EqualFunc(d.wanted(s), d.doors, func(way doorway, door *openDoor) bool { return way.key == door.key }) {
		return errors.New(d.Config + ": a listener was added or removed, which takes a restart")
	}
	if d.runs(Policyd, s) && s.Policy.MilterWired() != d.policy().MilterWired() {
		return errors.New(d.Config + ": [milterd] was added or removed, which changes policyd's part and so takes a restart")
	}
	return nil
}

func (d *daemon) logListChanges(changes []table.Change) {
	for _, change := range changes {
		if change.Err != nil {
			d.log.Warn("list not loaded; its last good copy, if any, stays in force", "list", change.Source, "error", change.Err)
		} else {
			d.log.Info("list loaded", "list", change.Source, "entries", change.Entries)
		}
	}
}

// fileWatch tells when a file has changed and then stopped changing.
type fileWatch struct {
	path       string
	read, seen os.FileInfo // nil while the file is missing
	steady     int         // looks in a row that found it as seen
}

// markRead must come before the file is read, so that no later change is missed.
func (f *fileWatch) markRead() {
	f.read, _ = os.Stat(f.path)
	f.seen = f.read
}

func (f *fileWatch) hasSettled() bool {
	now, _ := os.Stat(f.path)
	if f.steady++; !sameVersion(now, f.seen) {
		f.seen, f.steady = now, 0
	}
	return f.steady >= 2 && !sameVersion(now, f.read)
}

func sameVersion(a, b os.FileInfo) bool {
	if a == nil || b == nil {
		return a == nil && b == nil
	}
	return os.SameFile(a, b) && a.Size() == b.Size() && a.ModTime().Equal(b.ModTime())
}
