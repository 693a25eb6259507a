package listen

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"strings"
	"sync"
	"testing"
	"time"
)

const (
	anyPort  = "listen = 'inet:127.0.0.1:0'\n"
	patience = 30 * time.Second
)

// daemon is a Server on a Listener, with its log.
type daemon struct {
	*Listener
	t    *testing.T
	stop context.CancelFunc
	wait func() error // for Serve to return

	mu    sync.Mutex
	lines strings.Builder
}

func start(t *testing.T, spec *Spec, server Server) *daemon {
	t.Helper()
	d := &daemon{t: t}
	server.Log = slog.New(slog.NewTextHandler(d, nil))
	var err error
	if d.Listener, err = open(spec, server.Log, time.Hour); err != nil {
		t.Fatal(err)
	}
	ctx, stop := context.WithCancel(context.Background())
	result := make(chan error, 1)
	go func() { result <- server.Serve(ctx, d.Listener) }()
	d.stop, d.wait = stop, sync.OnceValue(func() error { return <-result })
	t.Cleanup(func() {
		d.stop()
		_ = d.wait() // the tests that care have looked
	})
	return d
}

// startGreeter serves the client's address, and then echoes.
func startGreeter(t *testing.T, config string) *daemon {
	t.Helper()
	return start(t, mustCompile(t, t.TempDir(), config), Server{Handle: greet})
}

func greet(_ context.Context, conn *Conn) {
	fmt.Fprintf(conn, "%v ", remoteIP(conn))
	_, _ = io.Copy(conn, conn)
}

func (d *daemon) Write(line []byte) (int, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.lines.Write(line)
}

func (d *daemon) log() string {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.lines.String()
}

func (d *daemon) expectLogged(text string, times int) {
	d.t.Helper()
	if log := d.log(); strings.Count(log, text) != times {
		d.t.Errorf("want %q %d times in the log:\n%s", text, times, log)
	}
}

// client is a connection whose failures fail the test.
type client struct {
	net.Conn
	t *testing.T
}

// dial connects, over TCP from the loopback address from if one is given.
func dial(t *testing.T, to net.Addr, from string) client {
	t.Helper()
	var dialer net.Dialer
	if from != "" {
		dialer.LocalAddr = &net.TCPAddr{IP: net.ParseIP(from)}
	}
	conn, err := dialer.Dial(to.Network(), to.String())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	if err := conn.SetDeadline(time.Now().Add(patience)); err != nil {
		t.Fatal(err)
	}
	return client{conn, t}
}

// send ignores failure: a refused peer may be cut off at any moment.
func (c client) send(text string) client {
	_, _ = io.WriteString(c, text)
	return c
}

func (c client) expect(want string) client {
	c.t.Helper()
	got := make([]byte, len(want))
	if n, err := io.ReadFull(c, got); err != nil || string(got) != want {
		c.t.Fatalf("read %q, %v; want %q", got[:n], err, want)
	}
	return c
}

func (c client) expectEnd() {
	c.t.Helper()
	if got, err := io.ReadAll(c); len(got) > 0 || errors.Is(err, os.ErrDeadlineExceeded) {
		c.t.Fatalf("read %q, %v; want the connection to end", got, err)
	}
}
