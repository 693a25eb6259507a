package listen

import (
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/postern/postern/internal/testkit/proctest"
)

const (
	v1Header = "PROXY TCP4 192.0.2.1 198.51.100.1 1025 25\r\n"

	v2Local, v2Proxy = "\x20", "\x21"
	v2Addresses      = "\xC0\x00\x02\x01" + "\xC6\x33\x64\x01" + "\x04\x01\x00\x19" // those of v1Header
	v2TLV            = "\x04\x00\x03abc"

	behindBalancer = anyPort + "proxy_from = '127.0.0.2'\n"
)

func v2Header(command, family, rest string) string {
	return "\r\n\r\n\x00\r\nQUIT\n" + command + family + string(binary.BigEndian.AppendUint16(nil, uint16(len(rest)))) + rest
}

func healthChecks() []string {
	return []string{
		v2Header(v2Local, "\x00", ""),
		v2Header(v2Local, "\x00", v2TLV),
		v2Header(v2Local, "\x11", ""),
		v2Header(v2Local, "\x11", v2Addresses+v2TLV),
		"PROXY UNKNOWN\r\n",
		"PROXY UNKNOWN 192.0.2.1 198.51.100.1 1025 25\r\n",
	}
}

func TestHeadersInAnySegments(t *testing.T) {
	for header, want := range map[string]string{
		v1Header: "192.0.2.1:1025 198.51.100.1:25",
		"PROXY TCP6 2001:db8::1 2001:db8::2 1025 25\r\n": "[2001:db8::1]:1025 [2001:db8::2]:25",
		v2Header(v2Proxy, "\x11", v2Addresses+v2TLV):     "192.0.2.1:1025 198.51.100.1:25",
	} {
		stream := iotest.OneByteReader(strings.NewReader(header + "rest"))
		client, server, err := readHeader(stream)
		rest, _ := io.ReadAll(stream)
		if got := fmt.Sprint(client, server); got != want || err != nil || string(rest) != "rest" {
			t.Errorf("%q gives %s, %v and leaves %q", header, got, err, rest)
		}
	}
}

func TestAllowJudgesTheClientInTheHeader(t *testing.T) {
	d := startGreeter(t, behindBalancer+"allow = ['192.0.2.1', '127.0.0.2', '127.0.0.3']")
	dial(t, d.Addr(), "127.0.0.2").send(v1Header[:20]).send(v1Header[20:] + "a").expect("192.0.2.1 a")
	dial(t, d.Addr(), "127.0.0.2").send(v2Header(v2Proxy, "\x11", v2Addresses) + "a").expect("192.0.2.1 a")
	dial(t, d.Addr(), "127.0.0.2").send("PROXY TCP6 ::ffff:192.0.2.1 ::1 1025 25\r\n").expect("192.0.2.1 ")
	dial(t, d.Addr(), "127.0.0.2").send("PROXY TCP4 192.0.2.9 198.51.100.1 1025 25\r\n").expectEnd()
	d.expectLogged("from=192.0.2.9", 1)

	// From anyone else, a header is just bytes.
	dial(t, d.Addr(), "127.0.0.3").send(v1Header).expect("127.0.0.3 " + v1Header)
	dial(t, d.Addr(), "127.0.0.4").send(v1Header).expectEnd()
}

func TestBalancerMustSendAHeader(t *testing.T) {
	for sent, reason := range map[string]string{
		"request=smtpd_access_policy\n":        "does not begin with a PROXY header",
		"\r\n\r\n\x00 and then something else": "does not begin with a PROXY header",
		"PRO":                                  "cut short",
		v1Header[:20]:                          "cut short",
		v2Header(v2Proxy, "\x11", v2Addresses)[:20]:          "cut short",
		"PROXY TCP4 nowhere ::1 1 1\r\n":                     "invalid address",
		"PROXY " + strings.Repeat("a", 200):                  "107 bytes",
		v2Header(v2Proxy, "\x12", v2Addresses):               "not that of a TCP client",
		v2Header(v2Proxy, "\x11", strings.Repeat("a", 5000)): "longer than 4096 bytes",
	} {
		d := startGreeter(t, behindBalancer+"allow = ['192.0.2.1', '127.0.0.2']")
		c := dial(t, d.Addr(), "127.0.0.2").send(sent)
		_ = c.Conn.(*net.TCPConn).CloseWrite()
		c.expectEnd()
		d.expectLogged(reason, 1)
	}
}

func TestHealthChecksEarnTheBalancersOwnTrust(t *testing.T) {
	trusted := startGreeter(t, behindBalancer)
	untrusted := startGreeter(t, behindBalancer+"allow = '192.0.2.1'")
	for _, header := range healthChecks() {
		dial(t, trusted.Addr(), "127.0.0.2").send(header + "a").expect("127.0.0.2 a")
		dial(t, untrusted.Addr(), "127.0.0.2").send(header).expectEnd()
	}
	wordless := dial(t, trusted.Addr(), "127.0.0.2")
	_ = wordless.Conn.(*net.TCPConn).CloseWrite()
	wordless.expectEnd()
	trusted.expectLogged("WARN", 0)
	untrusted.expectLogged("WARN", 0)
}

func TestSilentBalancerHoldsUpNothing(t *testing.T) {
	d := startGreeter(t, behindBalancer+"allow = '192.0.2.1'")
	silent := dial(t, d.Addr(), "127.0.0.2")
	dial(t, d.Addr(), "127.0.0.2").send(v1Header).expect("192.0.2.1 ")
	d.stop()
	silent.expectEnd()
}

func TestHeaderTimesOut(t *testing.T) {
	l, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = l.Close() }()
	for _, sent := range []string{"", v1Header[:20]} {
		dial(t, l.Addr(), "").send(sent)
		conn, err := l.AcceptTCP()
		if err != nil {
			t.Fatal(err)
		}
		if _, err := unwrap(conn, 10*time.Millisecond); fmt.Sprint(err) != "no whole PROXY header came within 10ms" {
			t.Errorf("after %q: %v", sent, err)
		}
		_ = conn.Close()
	}
}

func TestBehindHAProxy(t *testing.T) {
	for _, version := range []string{"send-proxy", "send-proxy-v2 proxy-v2-options crc32c"} {
		d := startGreeter(t, behindBalancer+"allow = ['127.0.0.1', '127.0.0.2', '127.0.0.7']")
		front, config := proctest.FreeAddr(t), filepath.Join(t.TempDir(), "haproxy.cfg")
		text := fmt.Sprintf("global\n maxconn 20\nlisten door\n mode tcp\n timeout connect 30s\n timeout client 30s\n timeout server 30s\n"+
			" option log-health-checks\n bind %s\n server door %s source 127.0.0.2 check inter 30s %s\n", front, d.Addr(), version)
		if err := os.WriteFile(config, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		haproxy := proctest.Start(t, proctest.Find(t, "haproxy", "haproxy"), "-db", "-f", config)
		haproxy.WaitOutput("Health check for server door/door succeeded")
		to, err := net.ResolveTCPAddr("tcp", front)
		if err != nil {
			t.Fatal(err)
		}
		dial(t, to, "127.0.0.7").send("a").expect("127.0.0.7 a")
		d.expectLogged("WARN", 0)
		dial(t, to, "127.0.0.8").expectEnd()
		haproxy.Stop()
	}
}

func FuzzHeader(f *testing.F) {
	for _, seed := range append(healthChecks(), v1Header, v2Header(v2Proxy, "\x11", v2Addresses+v2TLV)) {
		f.Add(seed + "rest")
	}
	f.Fuzz(func(t *testing.T, sent string) {
		stream := strings.NewReader(sent)
		client, server, err := readHeader(stream)
		if err != nil {
			return
		}
		if client != nil && (!client.AddrPort().IsValid() || !server.AddrPort().IsValid()) {
			t.Errorf("the addresses are %v and %v", client, server)
		}
		// Every byte that was taken belongs to the header.
		if _, _, err := readHeader(strings.NewReader(sent[:len(sent)-stream.Len()-1])); err == nil {
			t.Error("a byte past the header was read")
		}
	})
}
