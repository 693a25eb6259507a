package bootstrap

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/postern/postern/internal/mail/address"
)

func loopback() []netip.Prefix {
	return []netip.Prefix{netip.MustParsePrefix("127.0.0.1/32"), netip.MustParsePrefix("::1/128")}
}

// parseNetwork takes Postfix's brackets too. An IPv4-mapped network is its IPv4 one.
func parseNetwork(text string) (netip.Prefix, error) {
	bare := strings.NewReplacer("[", "", "]", "").Replace(text)
	network, err := netip.ParsePrefix(bare)
	if ip, ok := address.ParseIP(bare); ok {
		network, err = netip.PrefixFrom(ip, ip.BitLen()), nil
	}
	const mappedBits = 96
	switch {
	case err != nil:
		return network, fmt.Errorf("%q is not an IP address or network, and names are not looked up", text)
	case network != network.Masked():
		return network, fmt.Errorf("%q has host bits set; the network is %s", text, network.Masked())
	case network.Addr().Is4In6():
		return netip.PrefixFrom(network.Addr().Unmap(), network.Bits()-mappedBits), nil
	default:
		return network, nil
	}
}

// readNetworks gives the addresses that a mynetworks holds, less its exceptions.
func (p *Plan) readNetworks(pf *postfix, setting, value string) []netip.Prefix {
	var included, excluded []netip.Prefix
	for _, entry := range pf.patterns(value) {
		networks := p.networksOf(setting, entry)
		if entry.negated {
			excluded = append(excluded, networks...)
		} else {
			included = append(included, subtract(networks, excluded)...)
		}
	}
	return included
}

func (p *Plan) networksOf(setting string, entry pattern) []netip.Prefix {
	network, err := parseNetwork(entry.text)
	switch {
	case entry.err != nil:
		p.obstruct(giveRelayers, "%s has %s: %v", setting, entry.text, entry.err)
	case strings.EqualFold(entry.text, "localhost"):
		return loopback()
	case entry.isKey && strings.Contains(entry.text, "/"):
		p.note("%s: %s matches no client in %s, which is not a cidr: table, and was left out.", setting, entry.text, entry.origin)
	case err != nil:
		p.obstruct(giveRelayers, "%s: %v", setting, err)
	case network.Bits() == 0 && !entry.negated:
		p.obstruct(giveRelayers, "%s has %s, which lets the whole Internet relay", setting, entry.text)
	default:
		p.noteCopy(setting, entry, "relay.networks")
		return []netip.Prefix{network}
	}
	return nil
}

// subtract returns networks that hold the same addresses, but for those in holes.
func subtract(networks, holes []netip.Prefix) []netip.Prefix {
	var left []netip.Prefix
	for _, network := range networks {
		switch {
		case !slices.ContainsFunc(holes, network.Overlaps):
			left = append(left, network)
		case !slices.ContainsFunc(holes, func(hole netip.Prefix) bool { return hole.Overlaps(network) && hole.Bits() <= network.Bits() }):
			left = append(left, subtract(halves(network), holes)...)
		}
	}
	return left
}

func halves(network netip.Prefix) []netip.Prefix {
	n, octets := network.Bits(), network.Addr().AsSlice()
	octets[n/8] |= 0x80 >> (n % 8)
	upper, _ := netip.AddrFromSlice(octets)
	return []netip.Prefix{netip.PrefixFrom(network.Addr(), n+1), netip.PrefixFrom(upper, n+1)}
}

func (p *Plan) addNetworks(networks ...netip.Prefix) {
	for _, network := range networks {
		if !slices.Contains(p.networks, network) {
			p.networks = append(p.networks, network)
		}
	}
}

func spellNetwork(network netip.Prefix) string {
	if network.IsSingleIP() {
		return network.Addr().String()
	}
	return network.String()
}
