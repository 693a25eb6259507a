package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"time"

	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/net/listen"
	"github.com/postern/postern/internal/net/socketmap"
	"github.com/postern/postern/internal/outbound"
	"github.com/postern/postern/internal/outbound/relayd"
	"github.com/postern/postern/milter"
	"github.com/postern/postern/policyd"
)

// doorway is one kind of listener, and what serves it.
type doorway struct {
	daemon Name   // "" for one that every process has
	key    string // that names its address
	spec   func(*setup.Setup) *listen.Spec
	serve  func(context.Context, net.Listener) error
}

const (
	socketmapKey = "policyd.socketmap"
	metricsKey   = "metrics.listen"
)

// lingers reports whether a listener stays open while the others drain. Postfix
// asks for the route of each recipient, and defers one that it cannot ask about.
func (way doorway) lingers() bool { return way.key == socketmapKey || way.key == metricsKey }

func (d *daemon) doorways() []doorway {
	logFor := func(name Name) *slog.Logger { return d.log.With("door", name) }
	return []doorway{
		{Policyd, "policyd.listen", func(s *setup.Setup) *listen.Spec { return s.Policyd },
			(&policyd.Server{Policy: d.policy, Log: logFor(Policyd)}).Serve},
		{Policyd, socketmapKey, func(s *setup.Setup) *listen.Spec { return s.Socketmap },
			(&socketmap.Server{Maps: d.maps(), Log: logFor(Policyd)}).Serve},
		{Milterd, "milterd.listen", func(s *setup.Setup) *listen.Spec { return s.Milter },
			(&milter.Server{Policy: d.policy, Log: logFor(Milterd)}).Serve},
		{Milterd, "milterd.local_listen", func(s *setup.Setup) *listen.Spec { return s.LocalMilter },
			(&milter.Server{Policy: d.policy, Log: logFor(Milterd), Local: true}).Serve},
		{Relayd, "relayd.listen", relaydSpec,
			(&relayd.Server{Current: d.relaydSettings, Report: d.relayed, Log: d.log}).Serve},
		{"", metricsKey, func(s *setup.Setup) *listen.Spec { return s.Metrics.For(string(d.Name)) },
			d.metrics.Serve},
	}
}

func relaydSpec(s *setup.Setup) *listen.Spec {
	if s.Relayd == nil {
		return nil
	}
	return s.Relayd.Listen
}

func (d *daemon) relaydSettings() (*relayd.Settings, *outbound.Policies) {
	s := d.current.Load()
	return s.Relayd, s.Outbound
}

func (d *daemon) maps() map[string]socketmap.Lookup {
	return map[string]socketmap.Lookup{
		"event": d.events.FromExim,
		"transport": func(ctx context.Context, key string) socketmap.Reply {
			return d.current.Load().Routes.Transport(ctx, key)
		},
		"sender_transport": func(ctx context.Context, key string) socketmap.Reply {
			return d.current.Load().Routes.SenderTransport(ctx, key)
		},
		"tls": func(ctx context.Context, key string) socketmap.Reply {
			return d.current.Load().Outbound.ForPostfix(ctx, time.Now(), key)
		},
		"tls_exim": func(ctx context.Context, key string) socketmap.Reply {
			return d.current.Load().Outbound.ForExim(ctx, time.Now(), key)
		},
	}
}

// runs reports whether this process is to run a daemon under s.
func (d *daemon) runs(name Name, s *setup.Setup) bool {
	configured := map[Name]bool{Policyd: s.Policyd != nil, Milterd: s.Milter != nil, Relayd: s.Relayd != nil}
	return configured[name] && (d.Name == name || d.Name == All)
}

// wanted gives the doorways that this process is to open under s.
func (d *daemon) wanted(s *setup.Setup) []doorway {
	var wanted []doorway
	for _, way := range d.doorways() {
		if (way.daemon == "" || d.runs(way.daemon, s)) && way.spec(s) != nil {
			wanted = append(wanted, way)
		}
	}
	return wanted
}

type openDoor struct {
	doorway
	listener *listen.Listener
}

// openDoors opens every listener, or none.
func (d *daemon) openDoors(s *setup.Setup) error {
	switch idle := !d.runs(Policyd, s) && !d.runs(Milterd, s) && !d.runs(Relayd, s); {
	case idle && d.Name == All:
		return errors.New(d.Config + ": there is nothing to serve; add a [policyd], [milterd] or [relayd] section")
	case idle:
		return fmt.Errorf("%s: there is no [%s] section; add one, even if it is empty", d.Config, d.Name)
	}
	for _, way := range d.wanted(s) {
		listener, err := listen.Open(way.spec(s), d.log.With("key", way.key))
		if err != nil {
			for _, door := range d.doors {
				_ = door.listener.Close()
			}
			return fmt.Errorf("%s: %w", way.key, err)
		}
		d.doors = append(d.doors, &openDoor{way, listener})
	}
	d.logParts(s)
	return nil
}

func (door *openDoor) run(ctx context.Context, log *slog.Logger) {
	if err := door.serve(ctx, door.listener); err != nil {
		log.Error("a listener has ended", "key", door.key, "error", err)
	}
}

// logParts says which part each door plays, since that depends on the other.
func (d *daemon) logParts(s *setup.Setup) {
	switch {
	case d.runs(Policyd, s) && s.Policy.MilterWired():
		d.log.Info("policyd gives Postfix the relay gate and plain refusals, and leaves the rest to milterd; for Exim it does everything")
	case d.runs(Policyd, s):
		d.log.Info("policyd works alone, as there is no [milterd] section: for Postfix it does what the envelope and size allow; for Exim it does everything")
	}
	if d.runs(Milterd, s) {
		d.log.Info("milterd does everything: the relay gate, the rules, side effects, splitting and edits")
	}
}
