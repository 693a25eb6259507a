package bootstrap

import (
	"fmt"
	"maps"
	"math"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// ports is where the daemons listen: policyd at this address, and the others above it.
type ports struct{ policyd netip.AddrPort }

const (
	usualHost = "127.0.0.1"
	usualPort = 10040
	// portsUsed has room for the socketmap, the local milter and each daemon's metrics.
	portsUsed = 8
	// portStep keeps the last two digits, which the docs go by.
	portStep = 100
)

func portsFrom(port uint16) ports {
	return ports{netip.AddrPortFrom(netip.MustParseAddr(usualHost), port)}
}

// parseListen takes only loopback, since anything else needs an allow list too.
func parseListen(text string) (ports, error) {
	full := strings.TrimPrefix(strings.TrimSpace(text), "inet:")
	if !strings.Contains(full, ":") {
		full = usualHost + ":" + full
	}
	addr, err := netip.ParseAddrPort(full)
	const lowest, highest = 1024, math.MaxUint16 - portsUsed + 1
	if err != nil || !addr.Addr().Is4() || !addr.Addr().IsLoopback() || addr.Port() < lowest || addr.Port() > highest {
		return ports{}, fmt.Errorf("--listen: %q is not a port from %d to %d, or an address such as 127.0.0.1:10140", text, lowest, highest)
	}
	return ports{addr}, nil
}

// move changes the usual addresses in the policy's template or a file of contrib.
func (ps ports) move(text string) string {
	var pairs []string
	for n := range portsUsed {
		host, port := ps.policyd.Addr(), int(ps.policyd.Port())+n
		pairs = append(pairs,
			fmt.Sprintf("%s:%d", usualHost, usualPort+n), fmt.Sprintf("%s:%d", host, port),
			fmt.Sprintf("%d@%s", usualPort+n, usualHost), fmt.Sprintf("%d@%s", port, host)) // as sendmail spells it
	}
	return strings.NewReplacer(pairs...).Replace(text)
}

// localPort finds a socket on this machine in a parameter, or in a service's name.
var localPort = regexp.MustCompile(`(?:(?:127\.0\.0\.1|localhost|0\.0\.0\.0|\[::1?)\]?:(\d+)\b|^(\d+)/inet$)`)

// portsInUse gives, for each port that Postfix connects to or listens on, what names it.
// No port is tried, because the packaged Postern may be running on the usual ones.
func (pf *postfix) portsInUse() map[int]string {
	used := map[int]string{}
	find := func(where, text string) {
		for _, match := range localPort.FindAllStringSubmatch(text, -1) {
			if port, err := strconv.Atoi(match[1] + match[2]); err == nil && used[port] == "" {
				used[port] = where
			}
		}
	}
	for _, all := range []settings{pf.written, pf.overrides} {
		for _, name := range slices.Sorted(maps.Keys(all)) {
			find(name, all[name])
		}
	}
	for _, name := range pf.entries {
		find("master.cf", name)
	}
	return used
}

// clash describes the first of the ports that is in use, or is "".
func (ps ports) clash(used map[int]string) string {
	for n := range portsUsed {
		if port := int(ps.policyd.Port()) + n; used[port] != "" && ps.policyd.Addr().String() == usualHost {
			return fmt.Sprintf("%s names port %d", used[port], port)
		}
	}
	return ""
}

// choosePorts moves aside for what has the usual ones, as postfwd does by default.
func (p *Plan) choosePorts(pf *postfix, o Options) {
	used := pf.portsInUse()
	clash := p.ports.clash(used)
	switch {
	case clash == "":
	case o.Listen != "":
		p.obstruct(giveListen, "%s, and Postern takes %d ports from %d up", clash, portsUsed, p.ports.policyd.Port())
	default:
		for p.ports.clash(used) != "" {
			p.ports = portsFrom(p.ports.policyd.Port() + portStep)
		}
		p.note("%s, so Postern's ports begin at %d, where the docs and contrib have %d.", clash, p.ports.policyd.Port(), usualPort)
	}
}
