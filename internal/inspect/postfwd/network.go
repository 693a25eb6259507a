package postfwd

import (
	"fmt"
	"net/netip"
	"strconv"
	"strings"
)

const everyClient = "0.0.0.0/0" // to postfwd, in IPv6 too

// network reads an address or a network, and gives it as a list of Postern's takes it.
func network(text string) (entry string, ip netip.Addr, err error) {
	if prefix, err := netip.ParsePrefix(text); err == nil && !prefix.Addr().Is4In6() {
		return prefix.Masked().String(), prefix.Addr(), nil
	}
	if ip, err := netip.ParseAddr(text); err == nil && !ip.Is4In6() && ip.Zone() == "" {
		return ip.String(), ip, nil
	}
	return "", netip.Addr{}, fmt.Errorf(`%q is not one address or network; postfwd needs a comma between two, and a "!!" before each`, text)
}

func isIPv4Entry(text string) bool {
	entry, ip, err := network(text)
	return err == nil && ip.Is4() && entry == text && text != everyClient
}

func inNetworks(entries []string) expr {
	if len(entries) == 0 {
		return constant(false)
	}
	e := truth("listed(" + listText(entries) + ", client.ip)")
	e.selector = &selector{"client", entries}
	return e
}

// matchClient is for client_address.
func (p *pass) matchClient(values []value) (expr, error) {
	inside := func(op operator) bool { return op == usual || op == equals || op == matches }
	var entries []string
	values, err := p.spread(values, func(op operator, l *list) bool {
		usable := inside(op) && l.all(isIPv4Entry)
		if usable {
			entries = append(entries, l.source)
		}
		return usable
	})
	if err != nil {
		return expr{}, err
	}
	var others []value
	for _, v := range values {
		if entry, ip, _ := network(v.text); inside(v.op) && ip.Is4() && v.text != everyClient {
			entries = append(entries, entry)
		} else {
			others = append(others, v)
		}
	}
	rest, err := anyOf(others, func(v value) (expr, error) {
		if !inside(v.op) && v.op != differs {
			return expr{}, fmt.Errorf("for an address, postfwd takes %s as it does =, which cannot be what was meant", v.op)
		}
		e, err := p.compareClient(v)
		return notIf(v.op == differs, e), err
	})
	return or(inNetworks(entries), rest), err
}

func (p *pass) compareClient(v value) (expr, error) {
	entry, ip, err := network(v.text)
	switch {
	case err != nil || v.text == everyClient:
		return constant(true), err
	case ip.Is4():
	case entry != strings.ToLower(v.text) || strings.Contains(entry, "/"):
		p.rule.differs("postfwd 1.35 compares IPv6 addresses as text, so no client was ever in %s. Here that is a real address or network.", v.text)
	case v.op.takesPattern():
		p.remark("postfwd takes %s for a pattern, which longer addresses match too.", v.text)
		return relation("client.ip", "contains", strconv.Quote(entry)), nil
	}
	return inNetworks([]string{entry}), nil
}
