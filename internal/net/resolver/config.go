package resolver

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/mail/address"
)

const (
	defaultTimeout = 5 * time.Second
	defaultPort    = 53
	systemFile     = "/etc/resolv.conf"
)

// New returns the client that c describes, never nil. If previous, which may be
// nil, has the same settings, it is kept, and its cache with it.
func New(c config.DNS, previous *Client, p *tomlfile.Problems) *Client {
	var servers []netip.AddrPort
	for _, entry := range c.Servers {
		if server, ok := parseServer(entry.Text); ok {
			servers = append(servers, server)
		} else {
			p.Addf(entry.Pos, `DNS server %q must be an IP address, such as "127.0.0.1", "127.0.0.1:53" or "[::1]:53"`, entry.Text)
		}
	}
	if c.Servers != nil && len(c.Servers) == 0 {
		p.Addf(c.At("servers"), "servers is empty; leave it out to use the system's")
	}
	if c.Has("timeout") && c.Timeout == 0 {
		p.Addf(c.At("timeout"), "timeout must be more than zero")
	}
	trusted := parseTrusted(c.Trusted, servers, p)
	if len(servers) == 0 {
		servers = systemServers(systemFile)
	}
	next := NewClient(servers, cmp.Or(time.Duration(c.Timeout), defaultTimeout), trusted...)
	if previous != nil && previous.timeout == next.timeout && slices.Equal(previous.servers, servers) && slices.Equal(previous.trusted, next.trusted) {
		return previous
	}
	return next
}

// parseTrusted compares with the policy's own servers only. The system's can change
// at any time, and that must not stop a daemon from starting.
func parseTrusted(entries tomlfile.List, servers []netip.AddrPort, p *tomlfile.Problems) (trusted []netip.Addr) {
	for _, entry := range entries {
		named, ok := parseServer(entry.Text)
		isNamed := func(server netip.AddrPort) bool { return server.Addr() == named.Addr() }
		switch {
		case !ok:
			p.Addf(entry.Pos, `trusted DNS server %q must be an IP address, such as "10.0.0.53"`, entry.Text)
		case len(servers) > 0 && !slices.ContainsFunc(servers, isNamed):
			p.Addf(entry.Pos, "trusted DNS server %q is not in servers", entry.Text)
		default:
			trusted = append(trusted, named.Addr())
		}
	}
	return trusted
}

func parseServer(text string) (netip.AddrPort, bool) {
	if server, err := netip.ParseAddrPort(text); err == nil {
		return server, server.Port() != 0
	}
	ip, err := netip.ParseAddr(text) // keeps the zone of a link-local address
	ok := err == nil
	if !ok {
		ip, ok = address.ParseIP(text)
	}
	return netip.AddrPortFrom(ip, defaultPort), ok
}

// systemServers falls back on this machine, as resolv.conf(5) says.
func systemServers(path string) []netip.AddrPort {
	var servers []netip.AddrPort
	if file, err := dns.ClientConfigFromFile(path); err == nil {
		for _, text := range file.Servers {
			if server, ok := parseServer(text); ok {
				servers = append(servers, server)
			}
		}
	}
	if len(servers) == 0 {
		return []netip.AddrPort{netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, 1}), defaultPort)}
	}
	return servers
}
