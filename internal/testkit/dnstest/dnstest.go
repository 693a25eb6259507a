// Package dnstest runs a real DNS server on loopback, for tests. It answers over
// UDP and TCP from lines that resolver.Zone reads, and never asks anyone else.
// A TIMEOUT or UNREACHABLE line makes it silent for that name, a SERVFAIL line
// makes it say so, and Stall silences it altogether.
//
// Answers have a TTL of zero, so that a change shows at once, unless their line
// or SetTTL gives one.
package dnstest

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/postern/postern/internal/net/resolver"
)

// Server is a running DNS server. Its methods are safe for concurrent use.
type Server struct {
	addr    netip.AddrPort
	servers []*dns.Server

	mu      sync.Mutex
	lines   []string
	zone    *resolver.Zone
	ttl     uint32
	stalled bool
	queries []string
}

// Start serves lines on a free port until the test ends.
func Start(t testing.TB, lines ...string) *Server {
	t.Helper()
	return StartAt(t, "127.0.0.1:0", lines...)
}

// StartAt is Start on a given address, such as "127.0.0.53:53".
func StartAt(t testing.TB, addr string, lines ...string) *Server {
	t.Helper()
	s, err := Listen(addr, lines...)
	if err != nil {
		t.Fatalf("starting a DNS server: %v", err)
	}
	t.Cleanup(s.Close)
	return s
}

// Zone returns a resolver for lines that needs no server.
func Zone(t testing.TB, lines ...string) *resolver.Zone {
	t.Helper()
	zone, err := resolver.ParseZone(lines...)
	if err != nil {
		t.Fatal(err)
	}
	return zone
}

// Listen is StartAt for programs that are not tests. The caller must Close.
func Listen(addr string, lines ...string) (*Server, error) {
	s := new(Server)
	if err := s.Set(lines...); err != nil {
		return nil, err
	}
	udp, tcp, err := bind(addr)
	if err != nil {
		return nil, err
	}
	s.addr = udp.LocalAddr().(*net.UDPAddr).AddrPort()
	s.servers = []*dns.Server{{PacketConn: udp}, {Listener: tcp}}
	for _, server := range s.servers {
		started := make(chan error, 2)
		server.Handler = dns.HandlerFunc(s.serve)
		server.NotifyStartedFunc = func() { started <- nil }
		go func() { started <- server.ActivateAndServe() }()
		err = errors.Join(err, <-started)
	}
	if err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

// bind opens one port for both protocols. A free UDP port may be taken for TCP,
// so it tries several.
func bind(addr string) (udp net.PacketConn, tcp net.Listener, err error) {
	for range 20 {
		if udp, err = net.ListenPacket("udp", addr); err != nil {
			break
		}
		if tcp, err = net.Listen("tcp", udp.LocalAddr().String()); err == nil {
			break
		}
		_ = udp.Close()
	}
	return udp, tcp, err
}

// Close stops the server, whose port then refuses queries.
func (s *Server) Close() {
	for _, server := range s.servers {
		_ = server.Shutdown()
	}
}

// Addr is the server's address, as [dns] servers takes it.
func (s *Server) Addr() string { return s.addr.String() }

// Client returns a new client of this server alone.
func (s *Server) Client(timeout time.Duration) *resolver.Client {
	return resolver.NewClient([]netip.AddrPort{s.addr}, timeout)
}

// Set replaces all records.
func (s *Server) Set(lines ...string) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.load(slices.Clone(lines))
}

// Add serves more records.
func (s *Server) Add(lines ...string) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.load(slices.Concat(s.lines, lines))
}

func (s *Server) load(lines []string) error {
	zone, err := resolver.ParseZone(lines...)
	if err == nil {
		s.lines, s.zone = lines, zone
	}
	return err
}

// SetTTL sets the TTL of negative answers, and of records that have none.
func (s *Server) SetTTL(ttl time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.ttl = uint32(ttl.Seconds())
}

// Stall makes the server drop every query, or answer again.
func (s *Server) Stall(stalled bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.stalled = stalled
}

// Queries lists what was asked so far, each as "example.net TXT".
func (s *Server) Queries() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.queries)
}

func (s *Server) serve(w dns.ResponseWriter, query *dns.Msg) {
	reply := s.reply(query)
	if reply == nil {
		return
	}
	size := dns.MinMsgSize
	if edns := query.IsEdns0(); edns != nil {
		size = int(edns.UDPSize())
		reply.SetEdns0(edns.UDPSize(), false)
	}
	if w.LocalAddr().Network() == "udp" {
		reply.Truncate(size)
	}
	_ = w.WriteMsg(reply)
}

// reply returns nil for silence.
func (s *Server) reply(query *dns.Msg) *dns.Msg {
	s.mu.Lock()
	defer s.mu.Unlock()
	q := query.Question[0]
	s.queries = append(s.queries, strings.ToLower(strings.TrimSuffix(q.Name, "."))+" "+dns.Type(q.Qtype).String())
	answer, err := s.zone.Lookup(context.Background(), q.Name, q.Qtype)
	fault, failed := errors.AsType[*resolver.Error](err)
	if s.stalled || failed && fault.Cause != resolver.ServFail {
		return nil
	}
	reply := new(dns.Msg).SetReply(query)
	reply.Authoritative, reply.RecursionAvailable = true, true
	if failed {
		return reply.SetRcode(query, dns.RcodeServerFailure)
	}
	if answer.NXDomain {
		reply.Rcode = dns.RcodeNameError
	}
	for _, rr := range answer.Records {
		rr = dns.Copy(rr)
		rr.Header().Name = q.Name
		if rr.Header().Ttl == 0 {
			rr.Header().Ttl = s.ttl
		}
		reply.Answer = append(reply.Answer, rr)
	}
	if len(reply.Answer) == 0 {
		header := dns.RR_Header{Name: ".", Rrtype: dns.TypeSOA, Class: dns.ClassINET, Ttl: s.ttl}
		reply.Ns = []dns.RR{&dns.SOA{Hdr: header, Ns: "ns.test.", Mbox: "hostmaster.test.", Minttl: s.ttl}}
	}
	return reply
}
