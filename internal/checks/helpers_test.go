package checks

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/check"
	"github.com/postern/postern/internal/checks/configured"
	"github.com/postern/postern/internal/conf/tomlfile"
)

func load(text string, deps Deps, extra ...check.Type) (map[string]*configured.Check, error) {
	var file struct {
		Check map[string]tomlfile.Table `toml:"check"`
	}
	var p tomlfile.Problems
	tomlfile.Parse("p.toml", []byte(text), &file, &p)
	if deps.Now == nil {
		deps.Now = time.Now
	}
	return Build(file.Check, deps, extra, &p), p.Err()
}

// configure builds one check, with a timeout that suits a loaded machine.
func configure(t *testing.T, deps Deps, keys string) *configured.Check {
	t.Helper()
	all, err := load("[check.x]\ntimeout = '1m'\n"+keys, deps)
	if err != nil {
		t.Fatal(err)
	}
	return all["x"]
}

// at gives the keys of a check of that type whose server is at addr.
func at(typeName, addr string) string {
	if typeName == "rspamd" || typeName == "http" {
		return fmt.Sprintf("type = %q\nurl = 'http://%s'\n", typeName, addr)
	}
	return fmt.Sprintf("type = %q\nserver = %q\n", typeName, addr)
}

var testHeader = []check.Field{
	{Name: "From", Value: " Ann <ann@example.org>"},
	{Name: "To", Value: "bob@example.net"},
	{Name: "Subject", Value: "  =?utf-8?q?caf=C3=A9?=\r\n\tat noon"},
	{Name: "Date", Value: " Mon, 5 Jan 2026 12:00:00 +0000"},
}

// newMail has body as its last line, and the extra fields on top.
func newMail(body string, extra ...check.Field) *check.Mail {
	mail := &check.Mail{
		ID:         "m1",
		Client:     check.Client{IP: netip.MustParseAddr("203.0.113.9"), Name: "out.example.org", Helo: "helo.example.org"},
		Hostname:   "mx.example.net",
		Sender:     "ann@example.org",
		Recipient:  "bob@example.net",
		Recipients: []string{"bob@example.net", "eve@example.net"},
		QueueID:    "4F2A",
		FromDomain: "example.org",
		Header:     append(extra, testHeader...),
	}
	var text strings.Builder
	for _, field := range mail.Header {
		text.WriteString(field.Name + ":" + field.Value + "\r\n")
	}
	text.WriteString("\r\n")
	if body != "" {
		text.WriteString(body + "\r\n")
	}
	mail.Size = int64(text.Len())
	mail.Open = func() io.Reader { return strings.NewReader(text.String()) }
	return mail
}

func filler(size int) string { return strings.Repeat("all work and no play at all ...\r\n", size/32) }

func run(t *testing.T, c *configured.Check, mail *check.Mail) configured.Outcome {
	t.Helper()
	got, err := c.Run(t.Context(), mail)
	if err != nil {
		t.Fatal(err)
	}
	return got
}

func expect(t *testing.T, c *configured.Check, mail *check.Mail, want check.Result) {
	t.Helper()
	if got := run(t, c, mail); !reflect.DeepEqual(got, configured.Outcome{Result: want}) {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
}

func expectError(t *testing.T, c *configured.Check, mail *check.Mail, want string) {
	t.Helper()
	if got, err := c.Run(t.Context(), mail); err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got %+v, %v; want an error with %q", got, err, want)
	}
}

func listen(t *testing.T) net.Listener {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = listener.Close() })
	return listener
}

// serve runs handle for each connection, and returns the address.
func serve(t *testing.T, handle func(*net.TCPConn)) string {
	t.Helper()
	listener := listen(t)
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			go func() {
				defer func() { _ = conn.Close() }()
				handle(conn.(*net.TCPConn))
			}()
		}
	}()
	return listener.Addr().String()
}

// saying is a server that gives one answer, whatever it is asked.
func saying(t *testing.T, answer string) string {
	t.Helper()
	return serve(t, func(conn *net.TCPConn) {
		if strings.HasPrefix(answer, "HTTP/") { // whose client drops an answer that comes before its request
			_, _ = conn.Read(make([]byte, 1))
		}
		say(conn, answer)
	})
}

func say(conn *net.TCPConn, answer string) {
	_, _ = io.WriteString(conn, answer)
	_ = conn.CloseWrite()
	_, _ = io.Copy(io.Discard, conn)
}

// expectKilledInMidAnswer relays a real server's answer as far as the end of
// lastWords, and there kills the server and hangs up.
func expectKilledInMidAnswer(t *testing.T, typeName, addr string, mail *check.Mail, lastWords string, kill func()) {
	t.Helper()
	killed := make(chan struct{}, 1)
	relay := serve(t, func(client *net.TCPConn) {
		server, err := net.Dial("tcp", addr)
		if err != nil {
			return
		}
		defer func() { _ = server.Close() }()
		go func() {
			_, _ = io.Copy(server, client)
			_ = server.(*net.TCPConn).CloseWrite()
		}()
		var said strings.Builder
		for !strings.HasSuffix(said.String(), lastWords) {
			if _, err := io.CopyN(io.MultiWriter(client, &said), server, 1); err != nil {
				return
			}
		}
		kill()
		killed <- struct{}{}
	})
	got, err := configure(t, Deps{State: newStore(t)}, at(typeName, relay)).Run(t.Context(), mail)
	if err == nil || errors.Is(err, context.DeadlineExceeded) || len(killed) == 0 {
		t.Errorf("got %+v, %v after %d kills; want a prompt error after one", got, err, len(killed))
	}
}
