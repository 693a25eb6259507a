package metrics

import (
	"net"
	"slices"
	"strconv"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/listener"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/lists/table"
	"github.com/postern/postern/internal/net/listen"
)

const defaultAddress = "inet:127.0.0.1:10045"

// Places says where each process that runs from one file serves its metrics.
// A daemon's place does not depend on which others run, or start first.
type Places struct {
	first *listen.Spec
	moved map[string]*listen.Spec
}

// Compile checks c without touching the network. The Places are fit to use only
// if p gained no problem.
func Compile(c config.Metrics, lists *table.Library, p *tomlfile.Problems) *Places {
	section := listener.Config{Where: c.Where, Listen: c.Listen, Allow: c.Allow, SocketMode: c.SocketMode, SocketGroup: c.SocketGroup}
	if len(c.Listen) == 0 && !c.Has("listen") {
		section.Listen = tomlfile.List{{Text: defaultAddress, Pos: c.Pos()}}
	}
	known := len(p.List())
	places := &Places{first: listen.Compile(section, lists, p), moved: map[string]*listen.Spec{}}
	if len(p.List()) > known {
		return places // rather than report each mistake three times
	}
	taken := places.first.Addresses()
	for i, daemon := range []string{"milterd", "relayd"} {
		var entries tomlfile.List
		for _, a := range places.first.Addresses() {
			to := move(a, daemon, i+1)
			if to != a && slices.Contains(taken, to) {
				p.Addf(c.At("listen"), "%s would serve metrics on %s, as another daemon does; keep the ports three apart", daemon, to)
			}
			taken = append(taken, to)
			entries = append(entries, tomlfile.Entry{Text: to.String(), Pos: c.At("listen")})
		}
		var own tomlfile.Problems
		places.moved[daemon] = listen.Compile(section.On(entries), lists, &own)
		for _, problem := range own.List() {
			p.Addf(problem.Pos, "%s needs a place of its own for metrics, but %s", daemon, problem.Text)
		}
	}
	return places
}

// move adds ports to a TCP port other than 0, and the daemon's name to a path.
func move(a listen.Address, daemon string, ports int) listen.Address {
	if a.Network == "unix" {
		a.Name += "." + daemon
		return a
	}
	host, digits, _ := net.SplitHostPort(a.Name)
	if port, _ := strconv.Atoi(digits); port != 0 {
		a.Name = net.JoinHostPort(host, strconv.Itoa(port+ports))
	}
	return a
}

// For returns the place of a process: "policyd", "milterd", "relayd" or "serve".
// It is nil if p is, as it is without a [metrics] section.
func (p *Places) For(daemon string) *listen.Spec {
	if p == nil {
		return nil
	}
	if spec, ok := p.moved[daemon]; ok {
		return spec
	}
	return p.first
}
