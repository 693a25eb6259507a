package daemon

import (
	"context"
	"log/slog"
	"net"
	"sync"

	"github.com/postern/postern/acl"
	"github.com/postern/postern/internal/net/listen"
)

// Embedded is a running Postern in another's program, which owns the listeners
// and the signals.
type Embedded struct {
	host    *host
	stop    context.CancelFunc
	helpers sync.WaitGroup
}

// Embed loads the policy file, and keeps it current until Close. It ignores o.Name.
func Embed(o Options) (*Embedded, error) {
	o.Name = embedded
	h, err := newHost(o)
	if err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancel(context.Background())
	e := &Embedded{host: h, stop: stop}
	h.startHelpers(ctx, &e.helpers)
	keepRunning(ctx, &e.helpers, "watching the policy", func(ctx context.Context) {
		h.watch(ctx, nil, func() { h.reload(h.checkPart) })
	})
	h.log.Info("ready", "daemon", o.Name, "version", o.Version, "config", o.Config)
	return e, nil
}

// Policy returns the policy in force.
func (e *Embedded) Policy() *acl.Policy { return e.host.policy() }

// Log is for faults; the policy itself logs the verdicts.
func (e *Embedded) Log() *slog.Logger { return e.host.log }

// Serve runs Policyd or Milterd on l, for the peers that its section allows. It
// closes l.
func (e *Embedded) Serve(ctx context.Context, name Name, l net.Listener) error {
	h := e.host
	way := h.policydDoorway()
	if name == Milterd {
		way = h.milterDoorway()
	}
	current := func() *listen.Spec { return way.spec(h.current.Load().Setup) }
	spec := current()
	if spec == nil {
		_ = l.Close()
		return h.lacksSection(name)
	}
	return way.serve(ctx, listen.Adopt(l, spec, current, h.logFor(name)))
}

// Close stops the work in the background, and closes the store and the log.
func (e *Embedded) Close() error {
	e.stop()
	e.helpers.Wait()
	e.host.log.Info("stopped")
	return e.host.close()
}
