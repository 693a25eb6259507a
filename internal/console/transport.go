package console

import (
	"crypto/tls"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"sync"
	"time"

	"github.com/postern/postern/internal/host/daemon"
	"github.com/postern/postern/internal/lists/table"
	"github.com/postern/postern/internal/mail/address"
)

// tlsIfConfigured decides for each connection, so that a reload can switch TLS on or off.
type tlsIfConfigured struct {
	net.Listener
	host   daemon.View
	config *tls.Config
}

func (l tlsIfConfigured) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil || l.host.Setup().Config.Console.CertFile == "" {
		return conn, err
	}
	return tls.Server(conn, l.config), nil
}

// keyPair follows cert_file and key_file. A renewal writes one after the other, so
// the last pair that fitted stays in use until they fit again.
type keyPair struct {
	daemon.View
	mu     sync.Mutex
	good   *tls.Certificate
	err    error
	readAt time.Time
}

func (k *keyPair) current(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if time.Since(k.readAt) > time.Second {
		k.read()
	}
	if k.good == nil {
		return nil, k.err
	}
	return k.good, nil
}

func (k *keyPair) read() {
	c := k.Setup().Config.Console
	pair, err := tls.LoadX509KeyPair(string(c.CertFile), string(c.KeyFile))
	if err == nil {
		k.good = &pair
	} else if k.err == nil {
		k.Log.Warn("the console's certificate cannot be read; the last good one, if any, stays in use", "error", err)
	}
	k.err, k.readAt = err, time.Now()
}

// client is where a request comes from.
type client struct {
	ip netip.Addr
	// https says that the browser's own connection has TLS.
	https bool
	// exposed says that the request came from another host, with neither TLS nor a named proxy.
	exposed bool
}

func clientOf(r *http.Request, proxies *table.Networks) client {
	c := client{ip: netip.AddrFrom4([4]byte{127, 0, 0, 1}), https: r.TLS != nil} // as on a unix socket
	if peer, err := netip.ParseAddrPort(r.RemoteAddr); err == nil {
		c.ip = peer.Addr().Unmap().WithZone("")
	}
	if !proxies.Contains(c.ip) {
		c.exposed = !c.https && !c.ip.IsLoopback()
		return c
	}
	forwarded := r.Header.Values("X-Forwarded-For")
	switch scheme := r.Header.Get("X-Forwarded-Proto"); {
	case scheme != "":
		c.https = !strings.EqualFold(scheme, "http")
	case len(forwarded) > 0:
		c.https = true
	}
	// Each proxy adds its own peer at the end. What stands before the first stranger is that stranger's word.
	hops := strings.Split(strings.Join(forwarded, ","), ",")
	for i := len(hops) - 1; i >= 0 && proxies.Contains(c.ip); i-- {
		ip, ok := address.ParseIP(strings.TrimSpace(hops[i]))
		if !ok {
			break
		}
		c.ip = ip
	}
	return c
}

// network is what one client can vary its address within.
func (c client) network() string {
	if c.ip.Is4() {
		return c.ip.String()
	}
	return netip.PrefixFrom(c.ip, 64).Masked().String()
}
