// Package listen opens a daemon's sockets and decides who may use them.
//
// Compile checks a section's listener keys and makes a Spec. Open binds the
// Spec's addresses as one net.Listener, which yields only the connections that
// allow admits. A peer in proxy_from must begin with a PROXY header, and is then
// judged and reported as the client that the header names; no one else's header
// is read. Unix sockets are guarded by their file's mode and group alone.
// Server runs a door's handler on each connection, up to a cap, and drains them
// at shutdown. Timeouts after the PROXY header are the handler's to set.
package listen

import (
	"io/fs"
	"slices"
	"strconv"
	"strings"

	"github.com/postern/postern/internal/conf/listener"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/lists/table"
)

const (
	defaultMaxConnections = 10000
	defaultSocketMode     = 0o660
)

// Config is an alias of [listener.Config].
type Config = listener.Config

// Spec is a checked section.
type Spec struct {
	addresses      []Address
	mode           fs.FileMode
	group          string
	allow          *table.Networks
	proxyFrom      *table.Networks
	maxConnections int
	segmentSize    int // zero leaves it to the kernel
}

// Compile checks c without touching the network. It never returns nil, but the
// Spec is fit to open only if p gained no problem.
func Compile(c listener.Config, lists *table.Library, p *tomlfile.Problems) *Spec {
	allow := c.Allow
	if len(allow) == 0 {
		allow = tomlfile.List{{Text: "127.0.0.0/8", Pos: c.Pos()}, {Text: "::1", Pos: c.Pos()}}
	}
	return &Spec{
		addresses:      addressesOf(c, p),
		mode:           modeOf(c, p),
		group:          strings.TrimSpace(c.SocketGroup),
		allow:          lists.Networks(allow),
		proxyFrom:      lists.Networks(c.ProxyFrom),
		maxConnections: maxConnectionsOf(c, p),
	}
}

func addressesOf(c listener.Config, p *tomlfile.Problems) []Address {
	if len(c.Listen) == 0 {
		p.Addf(c.At("listen"), "listen needs an address, such as %s", addressExamples)
	}
	var addresses []Address
	for _, entry := range c.Listen {
		a, err := parseAddress(entry)
		switch {
		case err != nil:
			p.Addf(entry.Pos, "cannot listen on %q: %v", entry.Text, err)
			continue
		case slices.Contains(addresses, a) && !a.anyPort():
			p.Addf(entry.Pos, "%s is listed twice", a)
		case len(c.Allow) > 0 || a.Network == "unix":
		case c.Has("allow"):
			p.Addf(c.At("allow"), "allow is empty, so no one could connect to %s", a)
		case !a.Loopback():
			p.Addf(entry.Pos, "%s can be reached from other hosts, so allow must list the networks that may connect", a)
		}
		addresses = append(addresses, a)
	}
	return addresses
}

func modeOf(c listener.Config, p *tomlfile.Problems) fs.FileMode {
	if c.SocketMode == "" {
		return defaultSocketMode
	}
	mode, err := strconv.ParseUint(strings.TrimSpace(c.SocketMode), 8, 9)
	if err != nil {
		p.Addf(c.At("socket_mode"), `socket_mode must be permissions in octal, such as "0660", not %q`, c.SocketMode)
	}
	return fs.FileMode(mode)
}

func maxConnectionsOf(c listener.Config, p *tomlfile.Problems) int {
	switch {
	case c.MaxConnections > 0:
		return c.MaxConnections
	case c.MaxConnections < 0 || c.Has("max_connections"):
		p.Addf(c.At("max_connections"), "max_connections must be 1 or more")
	}
	return defaultMaxConnections
}

// ForMilter has s's TCP sockets ask for small segments, and returns s. For each
// milter connection, smtpd and cleanup each fill two buffers of four segments
// (Postfix's vstream_tweak_tcp), and on loopback a segment is 32 KB or more.
func (s *Spec) ForMilter() *Spec {
	s.segmentSize = 4 << 10
	return s
}

// Addresses returns where the Spec listens.
func (s *Spec) Addresses() []Address { return slices.Clone(s.addresses) }

// Allow returns the networks that may connect.
func (s *Spec) Allow() *table.Networks { return s.allow }

// ProxyFrom returns the balancers whose PROXY header is required and believed.
func (s *Spec) ProxyFrom() *table.Networks { return s.proxyFrom }

// SameSockets reports whether s and other would open the same sockets, with the
// same permissions.
func (s *Spec) SameSockets(other *Spec) bool {
	sorted := func(addresses []Address) []Address {
		return slices.SortedFunc(slices.Values(addresses), func(a, b Address) int {
			return strings.Compare(a.String(), b.String())
		})
	}
	hasFile := slices.ContainsFunc(s.addresses, func(a Address) bool { return a.Network == "unix" })
	return slices.Equal(sorted(s.addresses), sorted(other.addresses)) &&
		(!hasFile || s.mode == other.mode && s.group == other.group)
}
