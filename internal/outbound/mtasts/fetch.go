package mtasts

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"mime"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"time"

	"github.com/postern/postern/internal/net/resolver"
)

const (
	maxPolicyBytes = 64 << 10 // §3.3
	fetchTimeout   = 20 * time.Second
	dialTimeout    = 5 * time.Second
)

// Fetcher gets policies from their hosts.
type Fetcher struct {
	Resolver     resolver.Resolver
	Roots        *x509.CertPool
	Port         uint16
	AllowPrivate bool // a stranger's DNS may point us at our own network
}

// fetch follows §3.3: a valid certificate, status 200, no redirect and no proxy.
func (f Fetcher) fetch(ctx context.Context, domain string) (Policy, error) {
	ctx, cancel := context.WithTimeout(ctx, fetchTimeout)
	defer cancel()
	host := "mta-sts." + domain
	conn, err := f.dial(ctx, host)
	if err != nil {
		return Policy{}, err
	}
	defer func() { _ = conn.Close() }()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "https://"+host+"/.well-known/mta-sts.txt", nil)
	if err != nil {
		return Policy{}, err
	}
	transport := &http.Transport{
		DialContext:            func(context.Context, string, string) (net.Conn, error) { return conn, nil },
		TLSClientConfig:        &tls.Config{RootCAs: f.Roots},
		DisableKeepAlives:      true,
		DisableCompression:     true,
		MaxResponseHeaderBytes: maxPolicyBytes,
	}
	response, err := transport.RoundTrip(request)
	if err != nil {
		return Policy{}, fmt.Errorf("%s: %w", host, err)
	}
	defer func() { _ = response.Body.Close() }()
	policy, err := readPolicy(response)
	if err != nil {
		return Policy{}, fmt.Errorf("the policy at %s is invalid: %w", host, err)
	}
	return policy, nil
}

func readPolicy(response *http.Response) (Policy, error) {
	if response.StatusCode != http.StatusOK {
		return Policy{}, fmt.Errorf("HTTP status %d", response.StatusCode)
	}
	// §3.2: this guards hosts on which users can publish other kinds of file.
	if kind, _, _ := mime.ParseMediaType(response.Header.Get("Content-Type")); kind != "text/plain" {
		return Policy{}, fmt.Errorf("its type is %.40q, not text/plain", kind)
	}
	body, err := io.ReadAll(io.LimitReader(response.Body, maxPolicyBytes+1))
	if err != nil {
		return Policy{}, err
	}
	if len(body) > maxPolicyBytes {
		return Policy{}, errors.New("it is longer than 64 KiB")
	}
	return parsePolicy(string(body))
}

// dial connects to the very address that it has judged, so a second DNS answer
// cannot swap in another.
func (f Fetcher) dial(ctx context.Context, host string) (net.Conn, error) {
	addrs, err := resolver.Addrs(ctx, f.Resolver, host)
	if err != nil {
		return nil, err
	}
	err = fmt.Errorf("%s has no address", host)
	dialer := net.Dialer{Timeout: dialTimeout}
	for _, addr := range addrs {
		if !f.AllowPrivate && !isPublic(addr) {
			err = fmt.Errorf("%s has the private address %s; see outbound.mta_sts_allow_private", host, addr)
			continue
		}
		var conn net.Conn
		conn, err = dialer.DialContext(ctx, "tcp", netip.AddrPortFrom(addr, f.Port).String())
		if err == nil {
			return conn, nil
		}
	}
	return nil, err
}

var (
	nat64      = netip.MustParsePrefix("64:ff9b::/96")
	globalIPv6 = netip.MustParsePrefix("2000::/3")
	// special lists what the IANA sets aside (RFC 6890) and netip has no test for.
	special = []netip.Prefix{
		netip.MustParsePrefix("0.0.0.0/8"),
		netip.MustParsePrefix("100.64.0.0/10"),
		netip.MustParsePrefix("192.0.0.0/24"),
		netip.MustParsePrefix("192.0.2.0/24"),
		netip.MustParsePrefix("198.18.0.0/15"),
		netip.MustParsePrefix("198.51.100.0/24"),
		netip.MustParsePrefix("203.0.113.0/24"),
		netip.MustParsePrefix("240.0.0.0/4"),
		netip.MustParsePrefix("2001::/23"),
		netip.MustParsePrefix("2001:db8::/32"),
		netip.MustParsePrefix("2002::/16"),
	}
)

func isPublic(addr netip.Addr) bool {
	addr = addr.Unmap()
	if nat64.Contains(addr) { // RFC 6052: the last four bytes are the real target
		addr = netip.AddrFrom4([4]byte(addr.AsSlice()[12:]))
	}
	return addr.IsGlobalUnicast() && !addr.IsPrivate() && (addr.Is4() || globalIPv6.Contains(addr)) &&
		!slices.ContainsFunc(special, func(p netip.Prefix) bool { return p.Contains(addr) })
}
