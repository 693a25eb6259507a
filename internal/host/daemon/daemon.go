// Package daemon runs Postern's doors in a process: it opens their sockets,
// keeps the policy and its lists current, and drains on SIGTERM. policyd,
// milterd and relayd are this package with one door each, and postern serve is
// the same with all that are configured.
package daemon

import (
	"context"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/postern/postern/acl"
	"github.com/postern/postern/check"
	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/observe/events"
	"github.com/postern/postern/internal/observe/logline"
	"github.com/postern/postern/internal/observe/metrics"
	"github.com/postern/postern/internal/outbound/report"
)

// Name is a daemon's name, and that of its section.
type Name string

// The daemons.
const (
	Policyd Name = "policyd"
	Milterd Name = "milterd"
	Relayd  Name = "relayd"
	// All is every daemon that the file has a section for.
	All Name = "serve"
)

// Options say what to run.
type Options struct {
	Name    Name
	Config  string // the policy file's path
	Version string
	Plugins []check.Type
	Log     io.Writer
}

type daemon struct {
	Options
	lines   *logline.Writer
	log     *slog.Logger
	current atomic.Pointer[running]
	file    fileWatch
	doors   []*openDoor

	metrics  *metrics.Metrics
	events   *events.Sink
	recorder *report.Recorder
}

// running is the policy file that is in force.
type running struct {
	*setup.Setup
	policy *acl.Policy // Setup's, with the daemon's own services
}

// Run serves until ctx ends or the process is told to stop. An error means that
// it could not start.
func Run(ctx context.Context, o Options) error {
	// A log reader that has gone must not take the mail with it.
	signal.Ignore(syscall.SIGPIPE)
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	defer signal.Stop(hangups)
	ctx, stop := signal.NotifyContext(ctx, syscall.SIGTERM, os.Interrupt)
	defer stop()

	relaxTimers()

	d := &daemon{Options: o, lines: logline.NewWriter(o.Log), file: fileWatch{path: o.Config}}
	defer func() { _ = d.lines.Close() }()
	d.log = d.lines.Logger()
	d.makeObservers()

	first, err := d.load(nil)
	if err != nil {
		return err
	}
	defer func() { _ = d.current.Load().Close() }()
	d.install(first)
	if err := d.openDoors(first); err != nil {
		return err
	}

	// The helpers serve messages that are still draining, so they stop last.
	helping, stopHelpers := context.WithCancel(context.WithoutCancel(ctx))
	lingering, closeLingerers := context.WithCancel(helping)
	var helpers, lingerers, doors sync.WaitGroup
	d.startHelpers(helping, &helpers)
	helpers.Go(func() { tendHeap(helping) })
	for _, door := range d.doors {
		if door.lingers() {
			lingerers.Go(func() { door.run(lingering, d.log) })
		} else {
			doors.Go(func() { door.run(ctx, d.log) })
		}
	}
	d.log.Info("ready", "daemon", o.Name, "version", o.Version, "config", o.Config)
	d.metrics.SetReady(true)
	notifySystemd("READY=1")

	d.watch(ctx, hangups)

	stop() // a second signal ends the process at once
	d.metrics.SetReady(false)
	notifySystemd("STOPPING=1")
	d.log.Info("draining")
	doors.Wait()
	closeLingerers()
	lingerers.Wait()
	stopHelpers()
	helpers.Wait()
	d.log.Info("stopped")
	return nil
}
