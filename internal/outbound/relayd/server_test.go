package relayd

import (
	"fmt"
	"io"
	"net/netip"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/lists/table"
	"github.com/postern/postern/internal/outbound"
	"github.com/postern/postern/internal/testkit/proctest"
)

func TestDrainFinishesTheMessageUnderWay(t *testing.T) {
	mx, r := pair(t, script{}, setup{})
	idle, busy := r.hello(), r.data().write(letter)
	go r.stop()
	idle.expect("421 4.3.2 Shutting down").expectEnd()
	busy.say(".", dataOK).expect("421 4.3.2 Shutting down").expectEnd()
	mx.wantMessages(letter)
}

func TestPanicEndsOneConnection(t *testing.T) {
	mx, r := pair(t, replying("RCPT TO:<gone@example.net>", "550 No"), setup{adjust: func(s *Server) {
		s.Report = func(o Outcome) {
			if o.Status != Sent {
				panic("bug")
			}
		}
	}})
	other := r.data()
	r.mail().say("RCPT TO:<gone@example.net>\r\nNOOP", "421 *").expectEnd()
	other.say(letter+".", dataOK)
	mx.wantMessages(letter)
}

func TestMaxConnections(t *testing.T) {
	_, r := pair(t, script{}, setup{relayd: "max_connections = 1"})
	first := r.hello()
	connect(t, r.addr).expect("421 4.3.2 Too many connections").expectEnd()
	first.quit()
	r.hello()
}

func TestAllowJudgesTheClientInThePROXYHeader(t *testing.T) {
	_, r := pair(t, script{}, setup{relayd: "proxy_from = '127.0.0.1'\nallow = '192.0.2.7'"})
	const header = "PROXY TCP4 %s 192.0.2.1 4000 10025\r\n"
	connect(t, r.addr).write(fmt.Sprintf(header, "192.0.2.8")).expectEnd()
	connect(t, r.addr).write(fmt.Sprintf(header, "192.0.2.7")).expect("220 *")
}

func TestMessageKeepsItsConfigurationAcrossAReload(t *testing.T) {
	var reloaded atomic.Bool
	_, r := pair(t, replying("RCPT", "550 5.1.1 No"), setup{adjust: func(s *Server) {
		settings, policies := s.Current()
		s.Current = func() (*Settings, *outbound.Policies) {
			next := *settings
			if reloaded.Load() {
				next.config.Permanent = config.Bounce
			}
			return &next, policies
		}
	}})
	c := r.mail()
	reloaded.Store(true)
	c.say("RCPT TO:<b@example.net>", deferral("rcpt", "permanent", "550")).
		say("RSET", "250 *").say("MAIL FROM:<>", "250 *").say("RCPT TO:<b@example.net>", "550 5.1.1 No")
}

func TestBadConfiguration(t *testing.T) {
	for lines, want := range map[string]string{
		"":                                     "",
		"allow = '10.0.0.0/24'":                "",
		"banner_host = 'a b'":                  `postern.toml:2: relayd.banner_host must be a host name, not "a b"`,
		"max_line_length = 0":                  "postern.toml:2: relayd.max_line_length must be from 998 to 1048576",
		"remote_port = 0":                      "postern.toml:2: relayd.remote_port must be from 1 to 65535",
		"allow = '::/0'":                       "relayd.allow covers a whole address family, so anyone could relay",
		"allow = ['0.0.0.0/1', '128.0.0.0/1']": "relayd.allow covers a whole address family, so anyone could relay",
		"allow = '10.0.0.0/16'":                "relayd.allow (loopback by default) overlaps proxy.networks, so anyone behind the proxy could relay",
		"proxy_from = '0.0.0.0/0'":             "relayd.proxy_from covers a whole address family, so anyone could claim an address in allow",
	} {
		settings, _, lists, err := compile(t, "[relayd]\n"+lines)
		if err == nil {
			err = guard(settings, lists)
		}
		if (err == nil) != (want == "") || err != nil && err.Error() != want {
			t.Errorf("%s: got %v, want %q", lines, err, want)
		}
	}
}

func guard(settings *Settings, lists *table.Library) error {
	proxies := lists.Networks(tomlfile.List{{Text: "10.0.20.1"}})
	return lists.Guard(func(v table.View) error { return settings.Guard(v, proxies) })
}

func TestChangedAllowFileCannotOpenTheRelay(t *testing.T) {
	path := filepath.Join(t.TempDir(), "allow.txt")
	write := func(entry string) {
		if err := os.WriteFile(path, []byte(entry+"\n"), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	write("10.0.0.1")
	settings, _, lists, err := compile(t, fmt.Sprintf("[relayd]\nallow = 'file:%s'", path))
	if err != nil || guard(settings, lists) != nil {
		t.Fatalf("the first copy was refused: %v", err)
	}
	for entry, want := range map[string]string{"0.0.0.0/0": "covers a whole address family", "10.0.0.0/16": "overlaps proxy.networks"} {
		write(entry)
		var changes []table.Change
		proctest.WaitFor(t, "the change to be seen", func() bool {
			changes = lists.Refresh(t.Context())
			return len(changes) > 0
		})
		if err := changes[0].Err; err == nil || !strings.Contains(err.Error(), want) || settings.Listen.Allow().Contains(netip.MustParseAddr("10.0.20.1")) {
			t.Errorf("%s was not kept out: %v", entry, err)
		}
	}
}

// BenchmarkLargeMessage sends 200 MB from a go-smtp client to a go-smtp server,
// directly and then through relayd. The memory is that of all three together.
func BenchmarkLargeMessage(b *testing.B) {
	megabyte := strings.Repeat(strings.Repeat("x", 78)+"\r\n", 12_500)
	timed := func(addr string) time.Duration {
		parts := make([]io.Reader, 200)
		for i := range parts {
			parts[i] = struct{ io.Reader }{strings.NewReader(megabyte)} // no WriteTo, which would copy it
		}
		start := time.Now()
		sendWithLibrary(b, addr, io.MultiReader(parts...))
		return time.Since(start)
	}
	mx := startSink(b, io.Discard)
	r := startRelay(b, setup{port: mx.Port})
	var direct, relayed time.Duration
	for b.Loop() {
		direct += timed(mx.String())
		relayed += timed(r.addr)
	}
	var memory runtime.MemStats
	runtime.ReadMemStats(&memory)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(direct.Seconds()/float64(b.N), "direct-s")
	b.ReportMetric(relayed.Seconds()/float64(b.N), "relayed-s")
	b.ReportMetric(relayed.Seconds()/direct.Seconds(), "ratio")
	b.ReportMetric(float64(memory.Sys)/1e6, "peak-MB")
}
