package listen

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"runtime"
	"testing"
	"time"

	"github.com/postern/postern/internal/testkit/proctest"
)

// transact echoes lines, and is busy from "begin" to "end".
func transact(_ context.Context, conn *Conn) {
	for lines := bufio.NewScanner(conn); lines.Scan(); {
		switch lines.Text() {
		case "begin":
			conn.Busy()
		case "end":
			conn.Idle()
		case "panic":
			panic("on request")
		}
		fmt.Fprintln(conn, lines.Text())
	}
}

func (c client) exchange(line string) client {
	c.t.Helper()
	return c.send(line + "\n").expect(line + "\n")
}

func TestPanicEndsOneConnection(t *testing.T) {
	d := start(t, mustCompile(t, "", anyPort+"max_connections = 2"), Server{Handle: transact})
	other := dial(t, d.Addr(), "").exchange("a")
	dial(t, d.Addr(), "").send("panic\n").expectEnd()
	other.exchange("b")
	dial(t, d.Addr(), "").exchange("its place is free again")
	d.expectLogged(`panic="on request"`, 1)
	d.expectLogged("\n", 2)
}

func TestPastTheCap(t *testing.T) {
	d := start(t, mustCompile(t, "", anyPort+"max_connections = 1"), Server{
		Handle: transact,
		Busy:   func(conn net.Conn) { fmt.Fprint(conn, "421") },
	})
	first := dial(t, d.Addr(), "").exchange("a")
	for range maxTurningAway + 1 {
		dial(t, d.Addr(), "").expect("421").expectEnd()
	}
	first.exchange("b")
	d.expectLogged("too many connections", 1)

	d.Update(mustCompile(t, "", anyPort+"max_connections = 2"))
	dial(t, d.Addr(), "").exchange("c")
}

func TestTurningAwayIsBounded(t *testing.T) {
	t.Parallel()
	d := start(t, mustCompile(t, "", anyPort+"max_connections = 1"), Server{
		Handle: transact,
		Busy:   func(conn net.Conn) { _, _ = io.Copy(io.Discard, conn) },
	})
	dial(t, d.Addr(), "").exchange("a")
	var silent []client
	for range maxTurningAway + 1 {
		silent = append(silent, dial(t, d.Addr(), ""))
	}
	for _, c := range silent {
		c.expectEnd()
	}
}

func TestDrainFinishesWorkInHand(t *testing.T) {
	spec := mustCompile(t, t.TempDir(), "listen = ['inet:127.0.0.1:0', 'unix:s']\nproxy_from = '127.0.0.2'\nallow = ['127.0.0.1', '192.0.2.1']")
	d := start(t, spec, Server{Handle: transact, DrainTimeout: time.Hour})
	connect := func() []client {
		return []client{dial(t, d.Addr(), ""), dial(t, d.Addr(), "127.0.0.2").send(v1Header), dial(t, d.Addrs()[1], "")}
	}
	idle, working := connect(), connect()
	for i := range idle {
		idle[i].exchange("begin").exchange("end")
		working[i].exchange("begin")
	}
	d.stop()
	for _, c := range idle {
		c.expectEnd()
	}
	expectGone(t, d.Addrs()[1].String())
	for _, c := range working {
		c.exchange("more").exchange("end").expectEnd()
	}
	if err := d.wait(); err != nil {
		t.Error(err)
	}
}

func TestDrainHasALimit(t *testing.T) {
	abandoned := make(chan struct{})
	d := start(t, mustCompile(t, "", anyPort), Server{DrainTimeout: time.Millisecond, Handle: func(ctx context.Context, conn *Conn) {
		conn.Busy()
		fmt.Fprint(conn, "stuck")
		<-ctx.Done()
		fmt.Fprint(conn, "an answer from work cut short")
		close(abandoned)
	}})
	stuck := dial(t, d.Addr(), "").expect("stuck")
	d.stop()
	stuck.expectEnd()
	<-abandoned
	if err := d.wait(); err != nil {
		t.Error(err)
	}
	d.expectLogged("did not finish in time", 1)
}

func TestBusyAndIdleTellOfTheDrain(t *testing.T) {
	socket, _ := net.Pipe()
	conn := &Conn{Conn: socket}
	got := []bool{conn.Busy(), conn.Idle(), conn.Busy()}
	conn.drain()
	got = append(got, conn.Busy(), conn.Idle(), conn.Busy())
	if fmt.Sprint(got) != "[true true true true false false]" {
		t.Errorf("got %v", got)
	}
}

func TestServeTellsOfAListenerClosedUnderIt(t *testing.T) {
	d := startGreeter(t, anyPort)
	if err := errors.Join(d.Close(), d.wait()); !errors.Is(err, net.ErrClosed) {
		t.Errorf("got %v", err)
	}
}

func TestNothingIsLeftBehind(t *testing.T) {
	before := runtime.NumGoroutine()
	d := startGreeter(t, behindBalancer)
	for range 100 {
		dial(t, d.Addr(), "127.0.0.2")
		dial(t, d.Addr(), "").expect("127.0.0.1 ")
	}
	d.stop()
	proctest.WaitFor(t, "the goroutines to end", func() bool { return runtime.NumGoroutine() <= before })
}
