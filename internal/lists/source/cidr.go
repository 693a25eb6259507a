package source

import (
	"context"
	"net/netip"
	"slices"
	"strconv"
	"strings"
)

// CIDR is the type cidr:FILE, which is Postfix's cidr_table(5).
func CIDR(dir string) Type {
	return TableFile("cidr:", ByValue, dir, func(_ string, text []byte) (_ Table, err error) {
		t := new(cidrTable)
		t.match, err = readOrdered(text, t)
		return t, err
	})
}

type cidrTable struct {
	written
	match matcher[netip.Addr]
}

func (t *cidrTable) Lookup(_ context.Context, key string) (string, bool, error) {
	ip, _ := netip.ParseAddr(key)
	if !ip.IsValid() || ip.Zone() != "" {
		return "", false, nil
	}
	result, found := t.match(ip)
	return result, found, nil
}

type cidrPattern struct {
	network netip.Prefix
	negated bool
}

// holds is false for an address of the other family, negated or not.
func (p cidrPattern) holds(ip netip.Addr) bool {
	return ip.BitLen() == p.network.Addr().BitLen() && p.network.Contains(ip) != p.negated
}

func (*cidrTable) condition(line Line) (func(netip.Addr) bool, error) {
	pattern, rest, err := cutCIDR(line)
	if err == nil && rest != "" {
		err = line.errorf("text follows the network of an if; %s", indentAdvice)
	}
	return pattern.holds, err
}

func (t *cidrTable) run(lines []Line) (matcher[netip.Addr], error) {
	r := &cidrRun{first: make(map[netip.Prefix]int, len(lines))}
	for _, line := range lines {
		pattern, result, err := cutCIDR(line)
		if err != nil {
			return nil, err
		}
		if result == "" {
			return nil, line.errorf("no result follows the network; add one such as OK, or name a plain list of networks with file:")
		}
		r.add(pattern, result)
		t.results = append(t.results, Line{line.Number, result})
	}
	return r.match, nil
}

// cidrRun finds the first line by prefix length, since such files are often
// whole countries or block lists.
type cidrRun struct {
	results []string
	first   map[netip.Prefix]int // the place in results of each network's first line
	lengths []int
	negated []negatedLine
}

type negatedLine struct {
	cidrPattern
	place int
}

func (r *cidrRun) add(p cidrPattern, result string) {
	place := len(r.results)
	r.results = append(r.results, result)
	if p.negated {
		r.negated = append(r.negated, negatedLine{p, place})
		return
	}
	if _, seen := r.first[p.network]; !seen {
		r.first[p.network] = place
	}
	if !slices.Contains(r.lengths, p.network.Bits()) {
		r.lengths = append(r.lengths, p.network.Bits())
	}
}

func (r *cidrRun) match(ip netip.Addr) (string, bool) {
	best := len(r.results)
	for _, length := range r.lengths {
		network, _ := ip.Prefix(length) // the zero Prefix if the length is IPv6's
		if place, found := r.first[network]; found {
			best = min(best, place)
		}
	}
	for _, line := range r.negated {
		if line.place < best && line.holds(ip) {
			best = line.place
		}
	}
	if best == len(r.results) {
		return "", false
	}
	return r.results[best], true
}

func cutCIDR(line Line) (p cidrPattern, rest string, err error) {
	p.negated, line.Text = cutNegation(line.Text)
	text, rest := line.Split()
	bare := text
	if inner, after, closed := strings.Cut(strings.TrimPrefix(text, "["), "]"); closed && text[0] == '[' && (after == "" || after[0] == '/') {
		bare = inner + after
	}
	host, length, hasLength := strings.Cut(bare, "/")
	ip, err := netip.ParseAddr(host)
	if err != nil || ip.Zone() != "" {
		return p, "", line.errorf("%.100q is not an IP address or a network such as 192.0.2.0/24", text)
	}
	bits := uint64(ip.BitLen())
	if hasLength {
		bits, err = strconv.ParseUint(length, 10, 8)
	}
	p.network = netip.PrefixFrom(ip, int(bits))
	switch {
	case err != nil || !p.network.IsValid():
		return p, "", line.errorf("in %.100q, the length after the slash must be a number from 0 to %d", text, ip.BitLen())
	case p.network != p.network.Masked():
		return p, "", line.errorf("%q has host bits set; write %q for the network, or %q for the host", text, p.network.Masked(), ip)
	}
	return p, rest, nil
}
