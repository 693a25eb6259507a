package lab

import (
	"cmp"

	"github.com/postern/postern/internal/testkit/proctest"
)

// HAProxyConfig describes a balancer built from contrib/haproxy/haproxy.cfg.
type HAProxyConfig struct {
	IP            string // from NewIP, for [proxy] networks; it listens and connects there
	Backend       string // host:port
	WithoutHeader bool   // the operator forgot send-proxy-v2
}

// HAProxy starts a balancer and returns the address that clients connect to.
func (l *Lab) HAProxy(c HAProxyConfig) string {
	l.t.Helper()
	ip := cmp.Or(c.IP, NewIP())
	addr := ip + ":25"
	text := Contrib(l.t, "haproxy/haproxy.cfg")
	text = substitute(l.t, text, "bind :25", "bind "+addr)
	text = substitute(l.t, text, "source 10.0.20.1", "source "+ip)
	text = substitute(l.t, text, "10.0.20.11:2525", c.Backend)
	if c.WithoutHeader {
		text = substitute(l.t, text, " send-proxy-v2", "")
	}
	// Without -n it sizes its tables by the limit on open files, which can be huge.
	haproxy := l.Start(proctest.Find(l.t, "haproxy", "haproxy"), "-db", "-n", "1000", "-f", l.WriteFile("haproxy-"+ip+".cfg", text))
	waitBound(haproxy, addr)
	return addr
}
