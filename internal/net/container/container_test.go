package container

import (
	"fmt"
	"testing"
)

// As a little-endian kernel writes them.
const (
	ipv4Routes = `Iface	Destination	Gateway 	Flags	RefCnt	Use	Metric	Mask		MTU	Window	IRTT
eth0	00000000	010011AC	0003	0	0	0	00000000	0	0	0
eth0	00000000	010011AC	0003	0	0	9	00000000	0	0	0
tun0	00000000	00000000	0001	0	0	0	00000000	0	0	0
eth0	0000000A	090011AC	0003	0	0	0	000000FF	0	0	0
eth0	000011AC	00000000	0001	0	0	0	0000FFFF	0	0	0
`
	ipv6Routes = `fd000000000000000000000000000000 40 00000000000000000000000000000000 00 00000000000000000000000000000000 00000100 00000001 00000000 00000001     eth0
00000000000000000000000000000000 00 00000000000000000000000000000000 00 fd000000000000000000000000000001 00000400 00000001 00000000 00000003     eth0
00000000000000000000000000000000 00 00000000000000000000000000000000 00 00000000000000000000000000000000 ffffffff 00000001 00000000 00200200       lo
`
)

func TestOnlyDefaultRoutesGiveGateways(t *testing.T) {
	for _, c := range []struct{ ipv4, ipv6, want string }{
		{ipv4Routes, ipv6Routes, "[172.17.0.1 fd00::1]"},
		{ipv4Routes, "", "[172.17.0.1]"},
		{"", "", "[]"},
	} {
		if got := fmt.Sprint(parseRoutes(c.ipv4, c.ipv6)); got != c.want {
			t.Errorf("got %s, want %s", got, c.want)
		}
	}
}

func FuzzRoutes(f *testing.F) {
	f.Add(ipv4Routes, ipv6Routes)
	f.Fuzz(func(t *testing.T, ipv4, ipv6 string) {
		for _, gateway := range parseRoutes(ipv4, ipv6) {
			if !gateway.IsValid() || gateway.IsUnspecified() {
				t.Errorf("%s is no gateway", gateway)
			}
		}
	})
}
