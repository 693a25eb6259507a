package lab

import (
	"fmt"
	"strings"

	"github.com/postern/postern/internal/testkit/dnstest"
)

// It has the root zone and the signed one in files, and so asks no other server.
const unboundConfig = `server:
  interface: %s
  access-control: 127.0.0.0/8 allow
  do-ip6: no
  username: ""
  chroot: ""
  pidfile: ""
  use-syslog: no
  val-log-level: 2
  trust-anchor-signaling: no
  trust-anchor-file: %q
`

const unboundZone = `auth-zone:
  name: %q
  zonefile: %q
  for-downstream: no
`

// Unbound starts a resolver that validates DNSSEC, and returns its IP address. It
// knows only these zone lines. Those for names in the zone signed are signed.
func (l *Lab) Unbound(signed string, lines ...string) string {
	l.t.Helper()
	var inside, outside []string
	for _, line := range lines {
		if name, _, _ := strings.Cut(line, " "); strings.HasSuffix(name, "."+signed) {
			inside = append(inside, line)
		} else {
			outside = append(outside, line)
		}
	}
	zone, anchor := dnstest.ZoneFile(l.t, signed, true, inside...)
	root, _ := dnstest.ZoneFile(l.t, ".", false, outside...)
	ip := NewIP()
	config := fmt.Sprintf(unboundConfig, ip, l.WriteFile("unbound/anchor", anchor+"\n")) +
		fmt.Sprintf(unboundZone, ".", l.WriteFile("unbound/root.zone", root)) +
		fmt.Sprintf(unboundZone, signed, l.WriteFile("unbound/signed.zone", zone))
	l.Start("unbound", "-d", "-c", l.WriteFile("unbound/unbound.conf", config)).WaitOutput("start of service")
	return ip
}

// UseResolver puts ip in the place of l.DNS. Call it before starting what should use it.
func (l *Lab) UseResolver(ip string, options ...string) {
	l.t.Helper()
	l.WriteFile("resolv.conf", fmt.Sprintf("nameserver %s\noptions %s\n", ip, strings.Join(options, " ")))
}
