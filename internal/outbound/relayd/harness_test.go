package relayd

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"log/slog"
	"net"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/lists/table"
	"github.com/postern/postern/internal/net/listen"
	"github.com/postern/postern/internal/net/resolver"
	"github.com/postern/postern/internal/outbound"
	"github.com/postern/postern/internal/testkit/dnstest"
	"github.com/postern/postern/internal/testkit/statetest"
)

const (
	firstIP  = "127.8.0.1"
	secondIP = "127.8.0.2"
	deadIP   = "127.8.0.9"

	letter   = "Received: from pc by mta.example.org (Postfix)\r\n\twith ESMTP id 4Xy7Z; Mon, 21 Dec\r\nSubject: hello\r\n\r\nBody\r\n"
	rcptOK   = "250 2.1.5 Recipient accepted for remote delivery"
	dataOK   = "250 2.0.0 Message accepted by remote MX"
	noMXText = "451 4.4.0 Outbound MX temporarily unavailable"
)

// In every test the first MX of example.net is dead.
var baseZone = []string{
	"example.net MX 5 dead.example.net",
	"example.net MX 10 mx.example.net",
	"dead.example.net A " + deadIP,
	"mx.example.net A " + firstIP,
	"backup.example.net A " + secondIP,
}

type setup struct {
	port     int    // of the remotes
	listen   string // an address of relayd's own, if it matters
	relayd   string // lines of its section
	outbound string
	zone     []string
	signed   string // how the names end that are under DNSSEC
	adjust   func(*Server)
}

type relay struct {
	t    testing.TB
	addr string
	stop func() // returns when Serve has

	mu       sync.Mutex
	outcomes []Outcome
}

func compile(t testing.TB, text string) (*Settings, *outbound.Settings, *table.Library, error) {
	file := struct {
		Relayd   config.Relayd   `toml:"relayd"`
		Outbound config.Outbound `toml:"outbound"`
	}{Outbound: config.DefaultOutbound()}
	var p tomlfile.Problems
	tomlfile.Parse("postern.toml", []byte(text), &file, &p)
	lists := table.NewLibrary(table.Options{Dir: t.TempDir()}, &p)
	return Compile(file.Relayd, "relay.example.org", lists, &p), outbound.Compile(file.Outbound, &p), lists, p.Err()
}

func startRelay(t testing.TB, s setup) *relay {
	t.Helper()
	if s.listen == "" {
		s.listen = "127.0.0.1:0"
	}
	settings, modes, _, err := compile(t, fmt.Sprintf("[relayd]\nlisten = 'inet:%s'\nremote_port = %d\n%s\n[outbound]\n%s",
		s.listen, s.port, s.relayd, s.outbound))
	if err != nil {
		t.Fatal(err)
	}
	log := slog.New(slog.DiscardHandler)
	var zone resolver.Resolver = dnstest.Zone(t, append(s.zone, baseZone...)...)
	if s.signed != "" {
		zone = dnstest.Signed{Resolver: zone, Suffix: s.signed}
	}
	policies := outbound.New(modes, zone, statetest.New(t), log)
	l, err := listen.Open(settings.Listen, log)
	if err != nil {
		t.Fatal(err)
	}
	r := &relay{t: t, addr: l.Addr().String()}
	server := &Server{
		Current:  func() (*Settings, *outbound.Policies) { return settings, policies },
		Log:      log,
		timeouts: new(defaultTimeouts),
		Report: func(o Outcome) {
			r.mu.Lock()
			defer r.mu.Unlock()
			r.outcomes = append(r.outcomes, o)
		},
	}
	if s.adjust != nil {
		s.adjust(server)
	}
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error)
	go func() { done <- server.Serve(ctx, l) }()
	r.stop = sync.OnceFunc(func() {
		cancel()
		if err := <-done; err != nil {
			t.Error(err)
		}
	})
	t.Cleanup(r.stop)
	return r
}

func (r *relay) reported() []Outcome {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.outcomes
}

// client is a raw SMTP client.
type client struct {
	t    testing.TB
	conn *net.TCPConn
	in   *bufio.Reader
}

func connect(t testing.TB, addr string) *client {
	t.Helper()
	conn, err := net.Dial("tcp", addr)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(2 * time.Minute))
	return &client{t, conn.(*net.TCPConn), bufio.NewReader(conn)}
}

// hello connects and greets.
func (r *relay) hello() *client {
	r.t.Helper()
	return connect(r.t, r.addr).expect("220 *").say("EHLO mta.example.org", "250*")
}

// mail goes as far as the reply to MAIL.
func (r *relay) mail() *client {
	r.t.Helper()
	return r.hello().say("MAIL FROM:<a@example.org>", "250 *")
}

// data goes as far as the 354 for one recipient.
func (r *relay) data() *client {
	r.t.Helper()
	return r.mail().say("RCPT TO:<b@example.net>", rcptOK).say("DATA", "354 *")
}

func (c *client) write(text string) *client {
	c.t.Helper()
	if _, err := io.WriteString(c.conn, text); err != nil {
		c.t.Fatal(err)
	}
	return c
}

// expect reads a reply, its lines joined by "|". A "*" in want stands for any text.
func (c *client) expect(want string) *client {
	c.t.Helper()
	var lines []string
	for more := true; more; {
		line, err := c.in.ReadString('\n')
		if err != nil {
			c.t.Fatalf("waiting for %q: %v", want, err)
		}
		lines, more = append(lines, strings.TrimSuffix(line, "\r\n")), line[3] == '-'
	}
	got := strings.Join(lines, "|")
	if head, tail, wild := strings.Cut(want, "*"); got != want && (!wild || !strings.HasPrefix(got, head) || !strings.Contains(got[len(head):], strings.TrimSuffix(tail, "*"))) {
		c.t.Fatalf("got  %q\nwant %q", got, want)
	}
	return c
}

func (c *client) say(command, want string) *client {
	c.t.Helper()
	return c.write(command + "\r\n").expect(want)
}

func (c *client) expectEnd() {
	c.t.Helper()
	if rest, _ := io.ReadAll(c.in); len(rest) > 0 {
		c.t.Fatalf("got %q, want the connection's end", rest)
	}
}

func (c *client) quit() {
	c.t.Helper()
	c.say("QUIT", "221 *").expectEnd()
}

// pair starts a remote as mx.example.net, and a relayd in front of it.
func pair(t *testing.T, remoteScript script, s setup) (*remote, *relay) {
	t.Helper()
	mx := startRemote(t, firstIP, 0, remoteScript)
	s.port = mx.port
	return mx, startRelay(t, s)
}

func replying(keysAndReplies ...string) script {
	s := script{replies: map[string]string{}}
	for i := 0; i < len(keysAndReplies); i += 2 {
		s.replies[keysAndReplies[i]] = keysAndReplies[i+1]
	}
	return s
}
