package socketmap

import (
	"bufio"
	"context"
	"io"
	"log/slog"
	"net"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/postern/postern/internal/net/listen"
)

func start(t *testing.T, maps map[string]Lookup) (dial func() *net.TCPConn, stop func(), done <-chan error) {
	t.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	t.Cleanup(cancel)
	result := make(chan error, 1)
	go func() { result <- (&Server{Maps: maps, Log: slog.New(slog.DiscardHandler)}).Serve(ctx, l) }()
	return func() *net.TCPConn {
		conn, err := net.DialTCP("tcp", nil, l.Addr().(*net.TCPAddr))
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = conn.Close() })
		_ = conn.SetDeadline(time.Now().Add(time.Minute))
		return conn
	}, cancel, result
}

var testMaps = map[string]Lookup{
	"echo":  func(_ context.Context, key string) Reply { return Reply{OK, key} },
	"as":    func(_ context.Context, key string) Reply { return Reply{Status(key), "why"} },
	"huge":  func(context.Context, string) Reply { return Reply{OK, strings.Repeat("x", maxReply)} },
	"panic": func(context.Context, string) Reply { panic("bug") },
}

func TestManyRequestsOnOneConnection(t *testing.T) {
	dial, _, _ := start(t, testMaps)
	conn := dial()
	r := bufio.NewReader(conn)
	for _, c := range []struct{ request, want string }{
		{"echo a key, with 3:spaces", "OK a key, with 3:spaces"},
		{"echo ", "OK "},
		{"as NOTFOUND", "NOTFOUND "},
		{"as TEMP", "TEMP why"},
		{"as PERM", "PERM why"},
		{"as ", "TEMP why"},
		{"echo two\nlines", "TEMP the value is not one line of text"},
		{"huge k", "TEMP the value is longer than 100000 bytes"},
		{"panic k", "TEMP internal error"},
		{"ehco k", `TEMP no map "ehco"; there are: as, echo, huge, panic`},
		{"echo", "TEMP a request is a map's name, a space and a key"},
		{"echo bücher", "OK bücher"},
	} {
		if _, err := io.WriteString(conn, netstring(c.request)); err != nil {
			t.Fatal(err)
		}
		if got, err := readNetstring(r); got != c.want || err != nil {
			t.Errorf("%q: got %q, %v; want %q", c.request, got, err, c.want)
		}
	}
}

// Exim's ${readsocket} shuts down its sending side and reads to the end.
func TestHalfClosedClient(t *testing.T) {
	dial, _, _ := start(t, testMaps)
	for request, want := range map[string]string{
		"6:echo a,":          "4:OK a,",
		"6:echo a,6:echo b,": "4:OK a,4:OK b,",
		"echo a":             netstring("TEMP malformed netstring: it must start with its length and a colon"),
		"006:echo a,":        netstring("TEMP malformed netstring: it must start with its length and a colon"),
		"5:echo a,":          netstring("TEMP malformed netstring: no comma after 5 bytes"),
		"9:echo a,":          netstring("TEMP malformed netstring: it ends before its length says"),
		"99999999999999999":  netstring("TEMP malformed netstring: longer than 10000 bytes"),
		"":                   "",
	} {
		conn := dial()
		_, _ = io.WriteString(conn, request)
		_ = conn.CloseWrite()
		if got, err := io.ReadAll(conn); string(got) != want || err != nil {
			t.Errorf("%q: got %q, %v; want %q", request, got, err, want)
		}
	}
}

func TestDrainAnswersWhatIsUnderWay(t *testing.T) {
	entered, release := make(chan struct{}), make(chan struct{})
	dial, stop, done := start(t, map[string]Lookup{"slow": func(ctx context.Context, _ string) Reply {
		close(entered)
		<-release
		if ctx.Err() != nil {
			return Reply{Temp, "cancelled"}
		}
		return Reply{OK, "late"}
	}})
	idle, busy := dial(), dial()
	_, _ = io.WriteString(busy, "6:slow k,")
	<-entered
	stop()
	if got, err := io.ReadAll(idle); len(got) > 0 || err != nil {
		t.Errorf("idle connection: got %q, %v", got, err)
	}
	close(release)
	if got, err := io.ReadAll(busy); string(got) != "7:OK late," || err != nil {
		t.Errorf("busy connection: got %q, %v", got, err)
	}
	if err := <-done; err != nil {
		t.Error(err)
	}
}

func TestStalledPeerTimesOut(t *testing.T) {
	for sent, want := range map[string]time.Duration{
		"":          idleTimeout,
		"6:ech":     requestTimeout,
		"6:echo a,": requestTimeout, // the reply is not read
	} {
		synctest.Test(t, func(t *testing.T) {
			mta, conn := net.Pipe()
			defer func() { _ = mta.Close() }()
			go func() { _, _ = io.Copy(mta, strings.NewReader(sent)) }()
			began := time.Now()
			(&Server{Maps: testMaps, Log: slog.New(slog.DiscardHandler)}).converse(t.Context(), &listen.Conn{Conn: conn})
			if waited := time.Since(began); waited != want {
				t.Errorf("%q: gave up after %v, want %v", sent, waited, want)
			}
		})
	}
}

func FuzzNetstring(f *testing.F) {
	for _, seed := range []string{"0:,", "7:tls a.b,", "00:,", "10001:", "3:ab", ":,"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, input string) {
		text, err := readNetstring(bufio.NewReader(strings.NewReader(input)))
		if err == nil && !strings.HasPrefix(input, netstring(text)) {
			t.Errorf("%q was read as %q", input, text)
		}
	})
}
