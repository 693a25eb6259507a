package relayd

import (
	"net"
	"net/netip"
	"slices"

	"github.com/postern/postern/internal/net/listen"
)

// listening is the addresses at which relayd itself can be reached.
type listening []netip.AddrPort

func ownAddresses(l net.Listener) listening {
	if several, ok := l.(*listen.Listener); ok {
		return listening{}.with(several.Addrs()...)
	}
	return listening{}.with(l.Addr())
}

func (own listening) with(addrs ...net.Addr) listening {
	own = slices.Clone(own)
	for _, addr := range addrs {
		if tcp, ok := addr.(*net.TCPAddr); ok {
			own = append(own, tcp.AddrPort())
		}
	}
	return own
}

func (own listening) includes(target netip.AddrPort) bool {
	return slices.ContainsFunc(own, func(bound netip.AddrPort) bool {
		ip := bound.Addr().Unmap().WithZone("")
		return bound.Port() == target.Port() && (ip == target.Addr() || ip.IsUnspecified() && isLocal(target.Addr()))
	})
}

func isLocal(ip netip.Addr) bool {
	addrs, _ := net.InterfaceAddrs() // without them, loopback is still known
	return ip.IsLoopback() || slices.ContainsFunc(addrs, func(addr net.Addr) bool {
		network, ok := addr.(*net.IPNet)
		return ok && network.IP.Equal(ip.AsSlice())
	})
}
