package checks

import (
	"context"
	"errors"
	"io"
	"net"
	"path/filepath"
	"strings"
	"testing"

	"github.com/postern/postern/check"
)

// eachServerType runs a subtest for every type that talks to a server.
func eachServerType(t *testing.T, test func(t *testing.T, typeName string, deps Deps)) {
	deps := Deps{State: newStore(t)}
	for typeName := range builtins() {
		if typeName != "dnsbl" {
			t.Run(typeName, func(t *testing.T) { test(t, typeName, deps) })
		}
	}
}

func TestServerIsDown(t *testing.T) {
	missing := filepath.Join(t.TempDir(), "socket")
	expectError(t, configure(t, Deps{}, at("clamd", "unix:"+missing)), newMail("hello"), missing)
	eachServerType(t, func(t *testing.T, typeName string, deps Deps) {
		addr := serve(t, func(conn *net.TCPConn) { _ = conn.SetLinger(0) })
		expectError(t, configure(t, deps, at(typeName, addr)), newMail("hello"), addr)
	})
}

func TestServerHangs(t *testing.T) {
	eachServerType(t, func(t *testing.T, typeName string, deps Deps) {
		addr := serve(t, func(*net.TCPConn) { <-t.Context().Done() })
		all, err := load("[check.x]\ntimeout = '50ms'\n"+at(typeName, addr), deps)
		if err != nil {
			t.Fatal(err)
		}
		if _, err := all["x"].Run(t.Context(), newMail("hello")); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("got %v, want a timeout", err)
		}
	})
}

func TestAbandonedRunHangsUp(t *testing.T) {
	eachServerType(t, func(t *testing.T, typeName string, deps Deps) {
		ctx, giveUp := context.WithCancel(t.Context())
		defer giveUp()
		closed := make(chan struct{})
		addr := serve(t, func(conn *net.TCPConn) {
			if typeName != "callout" { // which waits for a greeting
				_, _ = conn.Read(make([]byte, 1))
			}
			giveUp()
			_, _ = io.Copy(io.Discard, conn)
			close(closed)
		})
		if _, err := configure(t, deps, at(typeName, addr)).Run(ctx, newMail("hello")); err == nil {
			t.Error("no error")
		}
		<-closed
	})
}

func TestServerTalksNonsense(t *testing.T) {
	eachServerType(t, func(t *testing.T, typeName string, deps Deps) {
		for _, answer := range []string{
			"", "\n\n\n", "\x00\x00\x00\x00", "OK\x00", "lorem ipsum\r\n\r\n", strings.Repeat("A", 3*maxAnswer),
			"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\n{}", "SPAMD/1.0 76 Bad header line\r\n", "stream: no memory ERROR\x00",
		} {
			addr := saying(t, answer)
			if typeName == "callout" { // which waits for a greeting
				addr = serve(t, func(conn *net.TCPConn) { say(conn, answer) })
			}
			got, err := configure(t, deps, at(typeName, addr)).Run(t.Context(), newMail("hello"))
			if err == nil || errors.Is(err, context.DeadlineExceeded) {
				t.Errorf("%.50q gave %+v, %v; want a prompt error", answer, got, err)
			}
		}
	})
}

// FuzzAnswers holds each reader to this: no panic, no hit beside an error, and
// no verdict from an answer without the mark of its protocol.
func FuzzAnswers(f *testing.F) {
	f.Add("SPAMD/1.1 0 EX_OK\r\nContent-length: 3\r\nSpam: True ; 7.0 / 5.0\r\n\r\nA,B")
	f.Add("stream: X FOUND\x00")
	f.Add("R\nRR\n" + dccHeader)
	f.Add("action=450 4.7.1 later\n\n")
	readers := map[string]func(io.Reader) (check.Result, error){"SPAMD/": readSpamd, "stream: ": readClamd, "\n": readDCC, "action=": readPolicy}
	f.Fuzz(func(t *testing.T, answer string) {
		for mark, read := range readers {
			got, err := read(strings.NewReader(answer))
			if err != nil && got.Hit || err == nil && !strings.Contains(answer, mark) {
				t.Errorf("%q gave %+v, %v", answer, got, err)
			}
		}
	})
}
