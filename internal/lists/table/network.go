package table

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/postern/postern/internal/lists/netset"
	"github.com/postern/postern/internal/mail/address"
)

// mappedBits is the length of ::ffff:0:0/96, which holds IPv4 (RFC 4291 2.5.5.2).
const mappedBits = 96

var (
	allIPv4 = netip.MustParsePrefix("0.0.0.0/0")
	// publicIPv6 is all that IANA gives out, so to cover it is to cover everyone.
	publicIPv6 = netip.MustParsePrefix("2000::/3")
)

// parseNetworkEntry reads an address or a CIDR, also with the brackets that
// Postfix wants for IPv6: [::1]/128 and [2001:db8::/32].
func parseNetworkEntry(text string) (entry, error) {
	if len(text) > 2 && text[0] == '[' && text[len(text)-1] == ']' {
		text = text[1 : len(text)-1]
	}
	host, length, hasLength := strings.Cut(text, "/")
	ip, ok := address.ParseIP(host)
	if !ok {
		return entry{}, errMalformed
	}
	if !hasLength {
		return entry{form: formNetwork, network: netip.PrefixFrom(ip, ip.BitLen())}, nil
	}
	if strings.Contains(host, ":") {
		ip = netip.AddrFrom16(ip.As16()) // the length counts the bits as written
	}
	n, err := strconv.ParseUint(length, 10, 8)
	if err != nil || int(n) > ip.BitLen() {
		return entry{}, lengthError(ip, length)
	}
	network := netip.PrefixFrom(ip, int(n))
	if ip.Is4In6() {
		if n < mappedBits {
			return entry{}, errors.New("an IPv4-mapped network has a length from 96 to 128")
		}
		network = netip.PrefixFrom(ip.Unmap(), int(n)-mappedBits)
	}
	if network != network.Masked() {
		return entry{}, fmt.Errorf("it has host bits set; write %q for the network, or %q for the host", network.Masked(), ip.Unmap())
	}
	return entry{form: formNetwork, network: network}, nil
}

func lengthError(ip netip.Addr, length string) error {
	if mask, err := netip.ParseAddr(length); err == nil {
		if ones, size := net.IPMask(mask.AsSlice()).Size(); size == ip.BitLen() {
			return fmt.Errorf("write the mask as a length: %q", netip.PrefixFrom(ip, ones).Masked())
		}
	}
	return fmt.Errorf("the length after the slash must be a number from 0 to %d", ip.BitLen())
}

// diagnoseNetwork knows the ways in which other programs write networks.
func diagnoseNetwork(text string) error {
	octets := strings.TrimRight(text, ".*")
	if n := strings.Count(octets, ".") + 1; n < 4 {
		if network, err := netip.ParsePrefix(fmt.Sprintf("%s%s/%d", octets, strings.Repeat(".0", 4-n), 8*n)); err == nil {
			return fmt.Errorf("write %q", network)
		}
	}
	if first, _, isRange := strings.Cut(text, "-"); isRange && looksLikeNetwork(strings.TrimSpace(first)) {
		return errors.New("write a range as one or more CIDRs")
	}
	if hostPort, err := netip.ParseAddrPort(text); err == nil {
		return fmt.Errorf("write %q, without the port", hostPort.Addr())
	}
	if address.ValidDomain(strings.TrimPrefix(text, ".")) {
		return errors.New("names are not looked up; write the host's IP address")
	}
	return errors.New(`write an IP address or a CIDR, such as "192.0.2.0/24"`)
}

// looksLikeNetwork reports whether text was meant as an IP address or a CIDR,
// so that a slip in one is an error rather than a word that never matches.
func looksLikeNetwork(text string) bool {
	host, _, _ := strings.Cut(text, "/")
	host, _, _ = strings.Cut(strings.Trim(host, "[]"), "%")
	if strings.Count(host, ":") >= 2 {
		const tag = "IPv6:"
		return strings.EqualFold(host[:min(len(host), len(tag))], tag) || strings.Trim(host, "0123456789abcdefABCDEF:.") == ""
	}
	return strings.Count(host, ".") >= 2 && strings.Trim(host, "0123456789.-*") == ""
}

func (p parts) containsIP(ip netip.Addr) bool {
	ip = ip.Unmap().WithZone("")
	return slices.ContainsFunc(p, func(e *entries) bool { return e.networks != nil && e.networks.Contains(ip) })
}

func (p parts) coversFamily() bool { return p.covers(allIPv4) || p.covers(publicIPv6) }

// covers reports whether the entries together hold every address of network:
// either one of them does, or they cover both of its halves.
func (p parts) covers(network netip.Prefix) bool {
	touched := false
	for _, e := range p {
		if e.networks == nil {
			continue
		}
		if e.networks.LookupPrefix(network) {
			return true
		}
		touched = touched || e.networks.OverlapsPrefix(network)
	}
	if !touched {
		return false
	}
	n := network.Bits()
	octets := network.Addr().AsSlice()
	octets[n/8] |= 0x80 >> (n % 8)
	upper, _ := netip.AddrFromSlice(octets)
	return p.covers(netip.PrefixFrom(network.Addr(), n+1)) && p.covers(netip.PrefixFrom(upper, n+1))
}

func (p parts) overlaps(other parts) bool {
	for _, a := range p {
		for _, b := range other {
			if a.networks != nil && b.networks != nil && netset.Overlap(a.networks, b.networks) {
				return true
			}
		}
	}
	return false
}
