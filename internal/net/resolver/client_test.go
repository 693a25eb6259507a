package resolver_test

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/postern/postern/internal/net/resolver"
	"github.com/postern/postern/internal/testkit/dnstest"
)

// patient is a timeout that no test should reach; brief is for those that must.
const (
	patient = time.Minute
	brief   = 2 * time.Second
)

func wantTXT(t *testing.T, r resolver.Resolver, name string, want ...string) {
	t.Helper()
	if got, err := resolver.TXT(t.Context(), r, name); err != nil || !slices.Equal(got, want) {
		t.Errorf("TXT %s = %q, %v; want %q", name, got, err, want)
	}
}

func clientOf(timeout time.Duration, addrs ...string) *resolver.Client {
	var servers []netip.AddrPort
	for _, addr := range addrs {
		servers = append(servers, netip.MustParseAddrPort(addr))
	}
	return resolver.NewClient(servers, timeout)
}

// scripted serves over UDP what edit makes of a reply with one TXT record, "ok".
func scripted(t *testing.T, edit func(query, reply *dns.Msg)) string {
	conn, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	go func() {
		_ = dns.ActivateAndServe(nil, conn, dns.HandlerFunc(func(w dns.ResponseWriter, query *dns.Msg) {
			reply := new(dns.Msg).SetReply(query)
			reply.RecursionAvailable = true
			header := dns.RR_Header{Name: query.Question[0].Name, Rrtype: dns.TypeTXT, Class: dns.ClassINET, Ttl: 60}
			reply.Answer = []dns.RR{&dns.TXT{Hdr: header, Txt: []string{"ok"}}}
			edit(query, reply)
			_ = w.WriteMsg(reply)
		}))
	}()
	return conn.LocalAddr().String()
}

func TestTypedLookups(t *testing.T) {
	lines := []string{
		`example.net TXT "one \"quoted\" \\ " "caf\195\169"`,
		"example.net 60 IN MX 20 b.example.net", "example.net MX 10 A.example.net.",
		"example.net AAAA 2001:db8::1", "example.net A 192.0.2.1",
		"alias.example CNAME example.net", "null.example MX 0 .",
		"1.2.0.192.in-addr.arpa PTR Mail.Example.Net", `*.wild.example TXT "any"`,
		"half.example A 192.0.2.2", "half.example AAAA SERVFAIL",
	}
	for name, r := range map[string]resolver.Resolver{
		"zone": dnstest.Zone(t, lines...), "client": dnstest.Start(t, lines...).Client(patient),
	} {
		t.Run(name, func(t *testing.T) {
			ctx := t.Context()
			want := func(want string) func(any, error) {
				return func(got any, err error) {
					t.Helper()
					if err != nil || fmt.Sprint(got) != want {
						t.Errorf("got %v, %v; want %s", got, err, want)
					}
				}
			}
			wantTXT(t, r, "ALIAS.example.", `one "quoted" \ café`)
			wantTXT(t, r, "a b\\(\r\n\xff@'.wild.example", "any")
			want("[{a.example.net 10} {b.example.net 20}]")(resolver.MX(ctx, r, "example.net"))
			want("[{ 0}]")(resolver.MX(ctx, r, "null.example"))
			want("[192.0.2.1 2001:db8::1]")(resolver.Addrs(ctx, r, "example.net"))
			want("[192.0.2.2]")(resolver.Addrs(ctx, r, "half.example"))
			want("[mail.example.net]")(resolver.PTR(ctx, r, netip.MustParseAddr("::ffff:192.0.2.1")))
			want("{[] false 0}")(r.Lookup(ctx, "null.example", dns.TypeA))
			want("{[] true 0}")(r.Lookup(ctx, "missing.example", dns.TypeA))
		})
	}
}

func TestImpossibleNamesAreNotSent(t *testing.T) {
	server := dnstest.Start(t)
	for _, name := range []string{"", ".", "a..example", strings.Repeat("a", 64) + ".example", strings.Repeat("a.", 127) + "a"} {
		if answer, err := server.Client(patient).Lookup(t.Context(), name, dns.TypeA); err != nil || !answer.NXDomain {
			t.Errorf("%q: got %v, %v", name, answer, err)
		}
	}
	if asked := server.Queries(); len(asked) > 0 {
		t.Errorf("asked %q", asked)
	}
}

func TestLargeAnswerComesOverTCP(t *testing.T) {
	text := strings.Repeat("0123456789", 500)
	wantTXT(t, dnstest.Start(t, `big.example TXT "`+text+`"`).Client(patient), "big.example", text)
}

func TestCacheHonoursTTLs(t *testing.T) {
	server := dnstest.Start(t, `example.net 300 TXT "old"`)
	server.SetTTL(time.Minute)
	client, now := server.Client(patient), time.Now()
	client.SetClock(func() time.Time { return now })
	wantTXT(t, client, "example.net", "old")
	wantTXT(t, client, "new.example")
	if err := server.Set(`example.net TXT "new"`, `new.example TXT "here"`); err != nil {
		t.Fatal(err)
	}
	now = now.Add(59 * time.Second)
	wantTXT(t, client, "new.example")
	now = now.Add(time.Second)
	wantTXT(t, client, "new.example", "here")
	wantTXT(t, client, "EXAMPLE.net.", "old")
	now = now.Add(4 * time.Minute)
	wantTXT(t, client, "example.net", "new")
}

func TestCacheIsBounded(t *testing.T) {
	client := dnstest.Start(t, `*.example 300 TXT "`+strings.Repeat("x", 60000)+`"`).Client(patient)
	for i := range 400 {
		if _, err := client.Lookup(t.Context(), fmt.Sprint(i, ".example"), dns.TypeTXT); err != nil {
			t.Fatal(err)
		}
	}
	if bytes := client.CachedAnswers() * 60000; bytes == 0 || bytes > 16<<20 {
		t.Errorf("the cache holds %d bytes", bytes)
	}
}

func TestAskersShareAQueryThatOutlivesTheFirst(t *testing.T) {
	var mu sync.Mutex
	var queries []*dns.Msg
	asked, release := make(chan struct{}, 100), make(chan struct{})
	client := clientOf(patient, scripted(t, func(query, _ *dns.Msg) {
		mu.Lock()
		queries = append(queries, query)
		mu.Unlock()
		asked <- struct{}{}
		<-release
	}))
	ctx, cancel := context.WithCancel(t.Context())
	var others sync.WaitGroup
	others.Go(func() {
		<-asked
		for range 50 {
			others.Go(func() { wantTXT(t, client, "example.net", "ok") })
		}
		cancel()
	})
	if _, err := resolver.TXT(ctx, client, "example.net"); !resolver.IsOurs(err) {
		t.Errorf("the cancelled asker got %v", err)
	}
	close(release)
	others.Wait()
	mu.Lock()
	defer mu.Unlock()
	if len(queries) > 2 { // the query, and on a slow machine its one retry
		t.Errorf("%d queries were sent", len(queries))
	}
}

func TestWhoseFault(t *testing.T) {
	stalled := dnstest.Start(t)
	stalled.Stall(true)
	working := dnstest.Start(t, "slow.example TIMEOUT", "broken.example SERVFAIL").Addr()
	always := func(edit func(*dns.Msg)) string { return scripted(t, func(_, reply *dns.Msg) { edit(reply) }) }
	for name, c := range map[string]struct {
		server, name, cause string
		ours                bool
	}{
		"their servers are silent": {working, "slow.example", "timed out", false},
		"their servers are broken": {working, "broken.example", "SERVFAIL", false},
		"ours is silent":           {stalled.Addr(), "a.example", "timed out", true},
		"ours has no way out":      {always(func(m *dns.Msg) { m.Rcode = dns.RcodeServerFailure }), "a.example", "SERVFAIL", true},
		"ours refuses us":          {always(func(m *dns.Msg) { m.Rcode = dns.RcodeRefused }), "a.example", "REFUSED", true},
		"ours only refers": {
			always(func(m *dns.Msg) { m.Answer, m.RecursionAvailable = nil, false }), "a.example", "does not recurse", true,
		},
		"ours is confused": {always(func(m *dns.Msg) { m.Question[0].Name = "b.example." }), "a.example", "another question", true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			_, err := resolver.TXT(t.Context(), clientOf(brief, c.server), c.name)
			if err == nil || resolver.IsOurs(err) != c.ours || !strings.Contains(err.Error(), c.cause) {
				t.Errorf("got %v, want %s and ours=%t", err, c.cause, c.ours)
			}
		})
	}
}

func TestCallersDeadline(t *testing.T) {
	client := dnstest.Start(t, "slow.example TIMEOUT").Client(patient)
	lookUp := func() error {
		ctx, cancel := context.WithTimeout(t.Context(), 10*time.Millisecond)
		defer cancel()
		_, err := resolver.TXT(ctx, client, "slow.example")
		return err
	}
	if err := lookUp(); !resolver.IsOurs(err) {
		t.Errorf("before the resolver has answered anything: %v", err)
	}
	wantTXT(t, client, "other.example")
	if err := lookUp(); err == nil || resolver.IsOurs(err) {
		t.Errorf("once it has: %v", err)
	}
}

func TestNextServer(t *testing.T) {
	t.Parallel()
	silent, good := dnstest.Start(t), dnstest.Start(t, `*.example TXT "ok"`)
	silent.Stall(true)
	client := clientOf(patient, silent.Addr(), dnstest.Start(t, "* SERVFAIL").Addr(), good.Addr())
	wantTXT(t, client, "first.example", "ok")
	wantTXT(t, client, "second.example", "ok")
	if slices.Contains(silent.Queries(), "second.example TXT") {
		t.Error("the silent server was tried first again")
	}
}

func TestServerWithoutEDNS(t *testing.T) {
	wantTXT(t, clientOf(patient, scripted(t, func(query, reply *dns.Msg) {
		if query.IsEdns0() != nil {
			reply.Answer, reply.Rcode = nil, dns.RcodeFormatError
		}
	})), "example.net", "ok")
}

func TestFailureIsNotCached(t *testing.T) {
	var mended atomic.Bool
	client := clientOf(patient, scripted(t, func(_, reply *dns.Msg) {
		if !mended.Load() {
			reply.Rcode = dns.RcodeServerFailure
		}
	}))
	if _, err := resolver.TXT(t.Context(), client, "example.net"); err == nil {
		t.Fatal("no error")
	}
	mended.Store(true)
	wantTXT(t, client, "example.net", "ok")
}

func TestPanicIsAFaultOfOurs(t *testing.T) {
	client := dnstest.Start(t).Client(patient)
	client.SetClock(func() time.Time { panic("planted") })
	if _, err := resolver.Addrs(t.Context(), client, "example.net"); !resolver.IsOurs(err) {
		t.Errorf("got %v", err)
	}
}

func TestRecorder(t *testing.T) {
	r := resolver.NewRecorder(dnstest.Zone(t, `a.example TXT "x\027y"`, "b.example SERVFAIL", "c.example A 192.0.2.1"))
	for _, name := range []string{"a.example", "A.example", "b.example", "c.example", "d\n.example"} {
		_, _ = resolver.TXT(t.Context(), r, name)
	}
	want := []string{
		`a.example TXT "x\027y"`, "b.example TXT (DNS lookup of TXT b.example: SERVFAIL)",
		"c.example TXT (no records)", `d\010.example TXT (no such name)`,
	}
	if got := r.Lines(); !slices.Equal(got, want) {
		t.Errorf("got %q", got)
	}
}
