package accept

import (
	"errors"
	"io"
	"log/slog"
	"net"
	"syscall"
	"testing"
)

// starved fails its first Accept.
type starved struct {
	net.Listener
	failed bool
}

func (l *starved) Accept() (net.Conn, error) {
	if !l.failed {
		l.failed = true
		return nil, syscall.EMFILE
	}
	return l.Listener.Accept()
}

func TestLoopOutlivesErrorsAndPanics(t *testing.T) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	done := make(chan error)
	go func() {
		done <- Loop(t.Context(), &starved{Listener: l}, slog.New(slog.DiscardHandler), func(conn net.Conn) {
			_, _ = io.WriteString(conn, "hello")
			panic("bug")
		})
	}()
	for range 2 {
		conn, err := net.Dial("tcp", l.Addr().String())
		if err != nil {
			t.Fatal(err)
		}
		if got, err := io.ReadAll(conn); string(got) != "hello" || err != nil {
			t.Errorf("got %q, %v", got, err)
		}
		_ = conn.Close()
	}
	_ = l.Close()
	if err := <-done; !errors.Is(err, net.ErrClosed) {
		t.Errorf("got %v after the listener was closed", err)
	}
}
