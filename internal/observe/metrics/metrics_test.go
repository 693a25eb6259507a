package metrics

import (
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"
	"github.com/prometheus/client_golang/prometheus/testutil"

	"github.com/postern/postern/internal/checks/configured"
	"github.com/postern/postern/internal/net/resolver"
	"github.com/postern/postern/internal/outbound/relayd"
	"github.com/postern/postern/internal/policy/door"
)

type fixedAnswer struct {
	answer resolver.Answer
	err    error
}

func (f fixedAnswer) Lookup(context.Context, string, uint16) (resolver.Answer, error) {
	return f.answer, f.err
}

// busy returns Metrics in which every metric has a series. All that a client
// chooses holds the word "stranger".
func busy() *Metrics {
	m := New("serve", "1.2.3", Sources{
		StaleLists:      func() []string { return []string{"redis:vips", "file:/\xff", "redis:vips"} },
		DroppedLogLines: func() int64 { return 7 },
		DroppedEvents:   func() int64 { return 8 },
		DroppedHistory:  func() int64 { return 9 },
		Panics:          func() int64 { return 1 },
		WaitingNotices:  func() (int, error) { return 9, nil },
	})
	d := door.Decision{
		Time: time.Unix(1234, 0), Door: "milterd", Stage: "rcpt", Rule: "default", Action: "accept",
		Client: netip.MustParseAddr("192.0.2.1"), ClientName: "stranger", Helo: "stranger", Login: "stranger",
		Sender: "stranger", Recipient: "stranger", Reply: "stranger", Reason: "stranger",
	}
	m.Decision(&d)
	d.Shadow = []door.Shadow{{Rule: "listed", Action: "reject", Reply: "stranger"}}
	m.Decision(&d)
	d.Shadow, d.Stage, d.Rule, d.Action, d.Fault, d.Relay = nil, "message", "virus", "defer", true, "mx2"
	m.Decision(&d)
	m.Latency("milterd", "rcpt", 2*time.Millisecond)
	m.Check(configured.Observation{Name: "zen", Duration: time.Second, Hit: true})
	m.Delivery(relayd.Outcome{Status: relayd.Bounced, Recipient: "stranger", Error: "stranger"})
	_, _ = m.Resolver(fixedAnswer{}).Lookup(context.Background(), "stranger", dns.TypeA)
	return m
}

func scrape(m *Metrics) string {
	page := httptest.NewRecorder()
	m.routes().ServeHTTP(page, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	return page.Body.String()
}

func expect(t *testing.T, m *Metrics, lines ...string) {
	t.Helper()
	page := strings.Split(scrape(m), "\n")
	for _, line := range lines {
		if !slices.Contains(page, line) {
			name := line[:strings.IndexAny(line, "{ ")]
			t.Errorf("want %s\ngot %q", line, slices.DeleteFunc(slices.Clone(page), func(l string) bool { return !strings.HasPrefix(l, name) }))
		}
	}
}

// Dashboards depend on these names and labels.
func TestSeries(t *testing.T) {
	expect(t, busy(),
		`postern_build_info{daemon="serve",goversion="`+runtime.Version()+`",version="1.2.3"} 1`,
		`postern_decisions_total{action="accept",door="milterd",rule="default",stage="rcpt"} 2`,
		`postern_decisions_total{action="defer",door="milterd",rule="virus",stage="message"} 1`,
		`postern_faults_total{action="defer",door="milterd",rule="virus"} 1`,
		`postern_faults_total{action="defer",door="policyd",rule="proxy"} 0`,
		`postern_shadow_decisions_total{action="reject",door="milterd",rule="listed",stage="rcpt"} 1`,
		`postern_decision_duration_seconds_bucket{door="milterd",stage="rcpt",le="0.001"} 0`,
		`postern_decision_duration_seconds_bucket{door="milterd",stage="rcpt",le="0.0025"} 1`,
		`postern_external_relay_decisions_total{action="defer",door="milterd",relay="mx2",stage="message"} 1`,
		`postern_external_relay_last_seen_timestamp_seconds{relay="mx2"} 1234`,
		`postern_checks_total{check="zen",result="hit"} 1`,
		`postern_check_duration_seconds_sum{check="zen"} 1`,
		`postern_dns_lookups_total{result="nodata"} 1`,
		`postern_dns_lookup_duration_seconds_count 1`,
		`postern_deliveries_total{status="bounced"} 1`,
		`postern_deliveries_total{status="sent"} 0`,
		`postern_reloads_total{result="failure"} 0`,
		`postern_last_reload_failed 0`,
		`postern_list_stale{list="file:/?"} 1`,
		`postern_list_stale{list="redis:vips"} 1`,
		`postern_log_lines_dropped_total 7`,
		`postern_events_dropped_total 8`,
		`postern_history_dropped_total 9`,
		`postern_notices_waiting 9`,
	)
}

func TestNoLabelComesFromAClient(t *testing.T) {
	if page := scrape(busy()); strings.Contains(page, "stranger") || strings.Contains(page, "192.0.2.1") {
		t.Error(page)
	}
}

func TestNamesAreThoseServed(t *testing.T) {
	m := busy()
	var served []string
	for line := range strings.Lines(scrape(m)) {
		if strings.HasPrefix(line, "# TYPE postern_") {
			served = append(served, strings.Fields(line)[2])
		}
	}
	if !slices.Equal(served, Names()) {
		t.Errorf("served %q\nnamed  %q", served, Names())
	}
	if problems, err := testutil.GatherAndLint(m.registry, Names()...); err != nil || len(problems) > 0 {
		t.Errorf("against Prometheus's conventions: %v %v", problems, err)
	}
}

func TestASourceThatFailsCostsOnlyItsOwnMetric(t *testing.T) {
	m := New("serve", "", Sources{WaitingNotices: func() (int, error) { return 0, errors.New("unreadable") }})
	expect(t, m, "postern_last_reload_failed 0")
	if page := scrape(m); strings.Contains(page, "postern_notices_waiting") {
		t.Error(page)
	}
}

func TestAGoodReloadClearsAFailedOne(t *testing.T) {
	m := New("policyd", "", Sources{})
	m.Reloaded(errors.New("bad file"))
	expect(t, m, "postern_last_reload_failed 1", `postern_reloads_total{result="failure"} 1`, `postern_reloads_total{result="success"} 0`)
	m.Reloaded(nil)
	expect(t, m, "postern_last_reload_failed 0", `postern_reloads_total{result="failure"} 1`, `postern_reloads_total{result="success"} 1`)
}

func TestCheckResults(t *testing.T) {
	for want, o := range map[string]configured.Observation{
		"miss": {}, "hit": {Hit: true}, "oversize": {Hit: true, Oversize: true}, "error": {Hit: true, Err: errors.New("down")},
	} {
		if got := checkResult(o); got != want {
			t.Errorf("%+v: got %s, want %s", o, got, want)
		}
	}
}

func TestLookupsPassThroughAndAreCounted(t *testing.T) {
	m := New("serve", "", Sources{})
	for result, next := range map[string]fixedAnswer{
		"answer":           {answer: resolver.Answer{Records: []dns.RR{new(dns.A)}}},
		"nodata":           {},
		"nxdomain":         {answer: resolver.Answer{NXDomain: true}},
		"domain_failure":   {err: &resolver.Error{}},
		"resolver_failure": {err: &resolver.Error{Ours: true}},
		"abandoned":        {err: context.Canceled},
	} {
		ctx, cancel := context.WithCancel(t.Context())
		if result == "abandoned" {
			cancel()
		}
		answer, err := m.Resolver(next).Lookup(ctx, "example.org", dns.TypeA)
		cancel()
		if !errors.Is(err, next.err) || answer.NXDomain != next.answer.NXDomain || !slices.Equal(answer.Records, next.answer.Records) {
			t.Errorf("%s: got %v, %v", result, answer, err)
		}
		expect(t, m, `postern_dns_lookups_total{result="`+result+`"} 1`)
	}
}

func TestServe(t *testing.T) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	m := busy()
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	done := make(chan error)
	go func() { done <- m.Serve(ctx, l) }()

	get := func(path string, status int, text string) {
		t.Helper()
		reply, err := http.Get("http://" + l.Addr().String() + path)
		if err != nil {
			t.Fatal(err)
		}
		defer func() { _ = reply.Body.Close() }()
		if body, _ := io.ReadAll(reply.Body); reply.StatusCode != status || !strings.Contains(string(body), text) {
			t.Errorf("%s: got %d %q, want %d %q", path, reply.StatusCode, body, status, text)
		}
	}
	get("/readyz", 503, "starting")
	m.SetReady(true)
	get("/readyz", 200, "ready")
	m.SetReady(false)
	get("/readyz", 503, "draining")
	get("/healthz", 200, "ok")
	get("/metrics", 200, "postern_decisions_total{")
	get("/debug/pprof/", 404, "")

	stop()
	if err := <-done; err != nil {
		t.Error(err)
	}
	if _, err := l.Accept(); !errors.Is(err, net.ErrClosed) {
		t.Errorf("the listener is still open: %v", err)
	}
}

func BenchmarkDecision(b *testing.B) {
	m := New("policyd", "", Sources{})
	d := &door.Decision{Door: "policyd", Stage: "rcpt", Rule: "relay gate", Action: "reject"}
	b.ReportAllocs()
	for b.Loop() {
		m.Decision(d)
		m.Latency(d.Door, d.Stage, time.Millisecond)
	}
}

func TestSilentClientsAreHungUpOn(t *testing.T) {
	const moment, never = 10 * time.Millisecond, time.Hour
	for name, c := range map[string]struct {
		request, idle time.Duration
		sends         string
	}{
		"before a request": {moment, never, ""},
		"within a request": {moment, never, "GET /healthz HTTP/1.1\r\nHost:"},
		"after an answer":  {never, moment, "GET /healthz HTTP/1.1\r\nHost: mx\r\n\r\n"},
	} {
		t.Run(name, func(t *testing.T) {
			l, err := net.Listen("tcp", "127.0.0.1:0")
			if err != nil {
				t.Fatal(err)
			}
			go func() { _ = busy().serve(t.Context(), l, c.request, c.idle) }()
			conn, err := net.Dial("tcp", l.Addr().String())
			if err != nil {
				t.Fatal(err)
			}
			defer func() { _ = conn.Close() }()
			_ = conn.SetDeadline(time.Now().Add(time.Minute))
			_, _ = io.WriteString(conn, c.sends)
			if _, err := io.ReadAll(conn); errors.Is(err, os.ErrDeadlineExceeded) {
				t.Error("the connection is still open")
			}
		})
	}
}
