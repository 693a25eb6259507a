// Package container tells whether Postern runs in a container, and what its
// gateways are there. A container engine that forwards a connection through a
// proxy of its own makes the client appear as the gateway.
package container

import (
	"encoding/binary"
	"encoding/hex"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"
)

// Inside reports whether this process runs in a container. Postern's image and
// podman set the variable, and Docker makes the file.
func Inside() bool {
	_, err := os.Stat("/.dockerenv")
	return err == nil || os.Getenv("container") != ""
}

// Gateways returns the gateways of the container's default routes, and none outside a container.
func Gateways() []netip.Addr {
	if !Inside() {
		return nil
	}
	// A family that the kernel lacks has no file, and no gateway.
	ipv4, _ := os.ReadFile("/proc/net/route")
	ipv6, _ := os.ReadFile("/proc/net/ipv6_route")
	return parseRoutes(string(ipv4), string(ipv6))
}

func parseRoutes(ipv4, ipv6 string) []netip.Addr {
	var gateways []netip.Addr
	add := func(raw []byte) {
		ip, ok := netip.AddrFromSlice(raw)
		if ok && !ip.IsUnspecified() && !slices.Contains(gateways, ip) {
			gateways = append(gateways, ip)
		}
	}
	// The third field is the gateway, as a number in the machine's byte order, and the eighth is the mask.
	for line := range strings.Lines(ipv4) {
		if fields := strings.Fields(line); len(fields) > 7 && fields[7] == "00000000" {
			number, _ := strconv.ParseUint(fields[2], 16, 32)
			add(binary.NativeEndian.AppendUint32(nil, uint32(number)))
		}
	}
	// The second field is the prefix's length, and the fifth is the gateway.
	for line := range strings.Lines(ipv6) {
		if fields := strings.Fields(line); len(fields) > 4 && fields[1] == "00" {
			raw, _ := hex.DecodeString(fields[4])
			add(raw)
		}
	}
	return gateways
}
