// Package daemon runs Postern, in two parts. A host keeps the policy and its lists
// current, and sends notices, reports, events and the log. A daemon is a host with a
// process of its own: it opens the sockets, takes the signals and tells systemd.
//
// policyd, milterd and relayd are [Run] with one door each, and postern serve is
// the same with all that are configured. [Embed] gives another program a host.
package daemon

import (
	"context"
	"io"
	"os"
	"os/signal"
	"sync"
	"syscall"

	"github.com/postern/postern/check"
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

	embedded Name = "embedded"
)

// Options say what to run.
type Options struct {
	Name    Name
	Config  string // the policy file's path
	Version string
	Plugins []check.Type
	Log     io.Writer
	// Console is handed in, as its package is above this one.
	Console ServeConsole
}

type daemon struct {
	*host
	doors []*openDoor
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

	h, err := newHost(o)
	if err != nil {
		return err
	}
	defer func() { _ = h.close() }()
	d := &daemon{host: h}
	err = d.openDoors(h.current.Load().Setup)
	if err != nil {
		return err
	}

	// The helpers serve messages that are still draining, so they stop last.
	helping, stopHelpers := context.WithCancel(context.WithoutCancel(ctx))
	lingering, closeLingerers := context.WithCancel(helping)
	var helpers, lingerers, doors sync.WaitGroup
	d.startHelpers(helping, &helpers)
	keepRunning(helping, &helpers, "tending the heap", tendHeap)
	for _, door := range d.doors {
		serve := func(ctx context.Context) { door.run(ctx, d.log) }
		if door.lingers() {
			keepRunning(lingering, &lingerers, door.key, serve)
		} else {
			keepRunning(ctx, &doors, door.key, serve)
		}
	}
	d.log.Info("ready", "daemon", o.Name, "version", o.Version, "config", o.Config)
	d.metrics.SetReady(true)
	notifySystemd("READY=1")

	d.watch(ctx, hangups, func() {
		notifySystemd("RELOADING=1")
		d.reload(d.updateDoors)
		notifySystemd("READY=1")
	})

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
