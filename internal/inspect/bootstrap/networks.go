package bootstrap

import (
	"errors"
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

// networkList turns a mynetworks into relay.networks.
type networkList struct {
	*Plan
	pf      *postfix
	setting string
	// forPolicy is false for a list that is only to be compared with the policy's.
	forPolicy bool

	included, excluded []netip.Prefix // as they are today
	entries            []string       // for the policy, with references
}

func (l *networkList) read(value string) {
	for _, entry := range l.pf.patterns(value) {
		l.add(entry, "")
	}
}

// add takes a pattern, and the source that it stands in.
func (l *networkList) add(entry pattern, within string) {
	if entry.isSource {
		l.addSource(entry)
		return
	}
	networks := l.networksOf(entry, within)
	if entry.negated {
		l.excluded = append(l.excluded, networks...)
		return
	}
	for _, network := range subtract(networks, l.excluded) {
		l.included, l.entries = append(l.included, network), append(l.entries, spellNetwork(network))
	}
}

func (l *networkList) addSource(from pattern) {
	if from.err != nil {
		l.obstruct(giveRelayers, "%s has %s: %v, and Postern must see every network that may relay", l.setting, from.text, from.err)
		return
	}
	before, afterException := len(l.entries), from.negated || len(l.excluded) > 0
	for _, inner := range from.inner {
		l.add(inner, from.text)
	}
	if !l.forPolicy {
		return
	}
	source, err := l.pf.textReference(from)
	switch {
	case afterException:
		err = errAfterException
	case err != nil:
	case len(l.entries)-before != len(from.inner):
		err = errors.New("not all of its entries would mean the same to Postern")
	default:
		err = l.refer("relay.networks", source)
	}
	if err != nil {
		l.noteCopy(l.setting, from, "relay.networks", err)
		return
	}
	l.entries = append(l.entries[:before], source)
}

func (l *networkList) networksOf(entry pattern, within string) []netip.Prefix {
	network, err := parseNetwork(entry.text)
	switch {
	case strings.EqualFold(entry.text, "localhost"):
		return loopback()
	case entry.isKey && strings.Contains(entry.text, "/"):
		l.note("%s: %s matches no client in %s, which is not a cidr: table, and was left out.", l.setting, entry.text, within)
	case err != nil:
		l.obstruct(giveRelayers, "%s: %v", l.setting, err)
	case network.Bits() == 0 && !entry.negated:
		l.obstruct(giveRelayers, "%s has %s, which lets the whole Internet relay", l.setting, entry.text)
	default:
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
			p.networks, p.relayEntries = append(p.networks, network), append(p.relayEntries, spellNetwork(network))
		}
	}
}

// distinct keeps the first mention of each.
func distinct[T comparable](all []T) []T {
	seen := map[T]bool{}
	return slices.DeleteFunc(all, func(one T) bool {
		again := seen[one]
		seen[one] = true
		return again
	})
}

func spellNetwork(network netip.Prefix) string {
	if network.IsSingleIP() {
		return network.Addr().String()
	}
	return network.String()
}
