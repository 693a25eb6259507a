package proctest

import (
	"net"
	"net/netip"
	"testing"
	"time"
)

// patience is long because a scanner on a loaded machine starts slowly. Only a
// failing test waits it out.
const patience = 2 * time.Minute

// WaitFor polls until holds returns true. What completes the failure message
// "timed out waiting for ...".
func WaitFor(t testing.TB, what string, holds func() bool) {
	t.Helper()
	deadline := time.Now().Add(patience)
	for pause := time.Millisecond; !holds(); pause = min(2*pause, 50*time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("timed out waiting for %s", what)
		}
		time.Sleep(pause)
	}
}

// Listening reports whether something accepts connections at address.
func Listening(network, address string) bool {
	conn, err := net.DialTimeout(network, address, time.Second)
	if err != nil {
		return false
	}
	_ = conn.Close()
	return true
}

// FreePort returns a TCP port that nothing uses on 127.0.0.1.
func FreePort(t testing.TB) int {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatalf("finding a free port: %v", err)
	}
	defer func() { _ = listener.Close() }()
	return int(netip.MustParseAddrPort(listener.Addr().String()).Port())
}

// FreeAddr returns "127.0.0.1:PORT" for a free port.
func FreeAddr(t testing.TB) string {
	t.Helper()
	return (&net.TCPAddr{IP: net.IPv4(127, 0, 0, 1), Port: FreePort(t)}).String()
}
