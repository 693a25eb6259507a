package testca

import (
	"crypto/tls"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"strings"
	"sync"
)

// PolicyHost is an HTTPS server for MTA-STS policies. The test's DNS must give
// its address for mta-sts.DOMAIN.
type PolicyHost struct {
	Port uint16

	ca      *CA
	mu      sync.Mutex
	sites   map[string]site // by host name
	fetches int
}

type site struct {
	cert    tls.Certificate
	handler http.HandlerFunc
}

// StartPolicyHost listens on addr: "127.0.0.1:0", or port 443 in a network
// namespace of the test's own.
func (ca *CA) StartPolicyHost(addr string) *PolicyHost {
	l, err := net.Listen("tcp", addr)
	check(ca.t, err)
	h := &PolicyHost{Port: l.Addr().(*net.TCPAddr).AddrPort().Port(), ca: ca, sites: map[string]site{}}
	server := &http.Server{
		Handler:   http.HandlerFunc(h.serve),
		TLSConfig: &tls.Config{GetCertificate: h.certificate},
		ErrorLog:  log.New(io.Discard, "", 0),
	}
	go func() { _ = server.ServeTLS(l, "", "") }()
	ca.t.Cleanup(func() { _ = server.Close() })
	return h
}

// Policy returns the text of a policy that lasts a week.
func Policy(mode string, mx ...string) string {
	var text strings.Builder
	fmt.Fprintf(&text, "version: STSv1\r\nmode: %s\r\nmax_age: 604800\r\n", mode)
	for _, name := range mx {
		fmt.Fprintf(&text, "mx: %s\r\n", name)
	}
	return text.String()
}

// Publish serves text as domain's policy.
func (h *PolicyHost) Publish(domain, text string) {
	h.Handle(domain, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != "/.well-known/mta-sts.txt" {
			http.NotFound(w, r)
			return
		}
		w.Header().Set("Content-Type", "text/plain; charset=utf-8")
		_, _ = io.WriteString(w, text)
	})
}

// Handle gives every request for domain's policy host to handler.
func (h *PolicyHost) Handle(domain string, handler http.HandlerFunc) {
	name := "mta-sts." + domain
	cert := h.ca.Issue(name).TLS(nil)
	h.mu.Lock()
	defer h.mu.Unlock()
	h.sites[name] = site{cert, handler}
}

// Fetches returns how many requests have come.
func (h *PolicyHost) Fetches() int {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.fetches
}

func (h *PolicyHost) certificate(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if site, ok := h.sites[hello.ServerName]; ok {
		return &site.cert, nil
	}
	return nil, fmt.Errorf("no site %q", hello.ServerName)
}

func (h *PolicyHost) serve(w http.ResponseWriter, r *http.Request) {
	h.mu.Lock()
	h.fetches++
	handler := h.sites[r.TLS.ServerName].handler
	h.mu.Unlock()
	handler(w, r)
}
