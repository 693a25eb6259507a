package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"slices"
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

func (h *host) policydDoorway() doorway {
	return doorway{Policyd, "policyd.listen", func(s *setup.Setup) *listen.Spec { return s.Policyd },
		(&policyd.Server{Policy: h.policy, Log: h.logFor(Policyd)}).Serve}
}

func (h *host) milterDoorway() doorway {
	return doorway{Milterd, "milterd.listen", func(s *setup.Setup) *listen.Spec { return s.Milter },
		(&milter.Server{Policy: h.policy, Log: h.logFor(Milterd)}).Serve}
}

func (h *host) lacksSection(name Name) error {
	return fmt.Errorf("%s: there is no [%s] section; add one, even if it is empty", h.Config, name)
}

func (d *daemon) doorways() []doorway {
	return []doorway{
		d.policydDoorway(),
		{Policyd, socketmapKey, func(s *setup.Setup) *listen.Spec { return s.Socketmap },
			(&socketmap.Server{Maps: d.maps(), Log: d.logFor(Policyd)}).Serve},
		d.milterDoorway(),
		{Milterd, "milterd.local_listen", func(s *setup.Setup) *listen.Spec { return s.LocalMilter },
			(&milter.Server{Policy: d.policy, Log: d.logFor(Milterd), Local: true}).Serve},
		{Relayd, "relayd.listen", relaydSpec,
			(&relayd.Server{Current: d.relaydSettings, Report: d.relayed, Log: d.log}).Serve},
		{"", metricsKey, func(s *setup.Setup) *listen.Spec { return s.Metrics.For(string(d.Name)) },
			d.metrics.Serve},
		d.consoleDoorway(),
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
		"event":   d.events.FromExim,
		"forward": d.srsForward,
		"reverse": d.srsReverse,
		"transport": func(ctx context.Context, key string) socketmap.Reply {
			return d.current.Load().Routes.Transport(ctx, key)
		},
		"sender_transport": func(ctx context.Context, key string) socketmap.Reply {
			return d.current.Load().Routes.SenderTransport(ctx, key)
		},
		"tls":           d.tlsMap((*outbound.Policies).ForPostfix, outbound.ModesOnly),
		"tls_dane":      d.tlsMap((*outbound.Policies).ForPostfix, outbound.DANE),
		"tls_dane_sts":  d.tlsMap((*outbound.Policies).ForPostfix, outbound.STSAttributes),
		"tls_exim":      d.tlsMap((*outbound.Policies).ForExim, outbound.ModesOnly),
		"tls_exim_dane": d.tlsMap((*outbound.Policies).ForExim, outbound.DANE),
	}
}

func (d *daemon) tlsMap(answer outbound.Map, wiring outbound.Wiring) socketmap.Lookup {
	return func(ctx context.Context, key string) socketmap.Reply {
		return answer(d.current.Load().Outbound, ctx, time.Now(), wiring, key)
	}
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
	switch idle := !d.runs(Policyd, s) && !d.runs(Milterd, s) && !d.runs(Relayd, s) && !d.hasConsole(s); {
	case idle && d.Name == All:
		return errors.New(d.Config + ": there is nothing to serve; add a [policyd], [milterd] or [relayd] section")
	case idle:
		return d.lacksSection(d.Name)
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

// updateDoors gives the listeners their settings from a reloaded file. It refuses
// a file that counts on other doors than those that are open.
func (d *daemon) updateDoors(s *setup.Setup) error {
	if !slices.EqualFunc(d.wanted(s), d.doors, func(way doorway, door *openDoor) bool { return way.key == door.key }) {
		return errors.New(d.Config + ": a listener was added or removed, which takes a restart")
	}
	err := d.checkPart(s)
	if err != nil {
		return err
	}
	for _, door := range d.doors {
		needsRestart := door.listener.Update(door.spec(s))
		if needsRestart {
			d.log.Warn("a listener has changed, which takes a restart", "key", door.key)
		}
	}
	return nil
}

func (door *openDoor) run(ctx context.Context, log *slog.Logger) {
	err := door.serve(ctx, door.listener)
	if err != nil {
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
