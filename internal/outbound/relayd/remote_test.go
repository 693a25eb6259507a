package relayd

import (
	"bufio"
	"crypto/tls"
	"io"
	"net"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/postern/postern/internal/testkit/proctest"
)

// Words that a script may give in place of a reply.
const (
	drop  = "drop"
	stall = "stall"
)

// script is how a remote behaves.
type script struct {
	// replies is keyed by a whole command, a verb, "banner", "." or "body" (in
	// place of reading the message).
	replies    map[string]string
	extensions []string // nil: all that relayd passes on
	cert       *tls.Certificate
}

// remote is a raw SMTP server that notes all it is sent.
type remote struct {
	script
	t    *testing.T
	port int

	mu           sync.Mutex
	commands     []string // "tls " comes before those under TLS
	messages     []string // those that ended, still dot-stuffed
	sni          string
	bodyBytes    int
	opened, open int
}

func startRemote(t *testing.T, ip string, port int, s script) *remote {
	t.Helper()
	l, err := net.Listen("tcp", net.JoinHostPort(ip, strconv.Itoa(port)))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = l.Close() })
	if s.extensions == nil {
		s.extensions = []string{"SIZE", "8BITMIME", "SMTPUTF8", "dsn"}
	}
	r := &remote{script: s, t: t, port: l.Addr().(*net.TCPAddr).Port}
	go func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			r.locked(func() { r.opened++; r.open++ })
			go r.serve(conn)
		}
	}()
	return r
}

func (r *remote) locked(do func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	do()
}

// say sends the scripted reply for the first key that has one, and returns it.
func (r *remote) say(conn net.Conn, usual string, keys ...string) string {
	for _, key := range slices.Backward(keys) {
		if scripted, ok := r.replies[key]; ok {
			usual = scripted
		}
	}
	switch usual {
	case stall:
		_, _ = io.Copy(io.Discard, conn)
	case drop:
		_ = conn.Close()
	default:
		_, _ = io.WriteString(conn, usual+"\r\n")
	}
	return usual
}

func (r *remote) serve(conn net.Conn) {
	defer r.locked(func() { r.open-- })
	defer func() { _ = conn.Close() }()
	in, layer := bufio.NewReader(conn), ""
	r.say(conn, "220 remote.example ESMTP", "banner")
	for {
		line, err := in.ReadString('\n')
		if err != nil {
			return
		}
		command := strings.TrimSuffix(line, "\r\n")
		verb, _, _ := strings.Cut(command, " ")
		r.locked(func() { r.commands = append(r.commands, layer+command) })
		switch verb {
		case "EHLO":
			lines := append([]string{"remote.example"}, r.extensions...)
			if r.cert != nil && layer == "" {
				lines = append(lines, "STARTTLS")
			}
			r.say(conn, "250-"+strings.Join(lines, "\r\n250-")+"\r\n250 HELP", layer+verb)
		case "STARTTLS":
			if strings.HasPrefix(r.say(conn, "220 Go ahead", verb), "220") {
				conn = tls.Server(conn, &tls.Config{GetCertificate: func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
					r.locked(func() { r.sni = hello.ServerName })
					return r.cert, nil
				}})
				in, layer = bufio.NewReader(conn), "tls "
			}
		case "DATA":
			if strings.HasPrefix(r.say(conn, "354 Go ahead", verb), "354") && !r.takeMessage(conn, in) {
				return
			}
		default:
			r.say(conn, "250 OK", command, verb)
		}
	}
}

func (r *remote) takeMessage(conn net.Conn, in *bufio.Reader) bool {
	if early, ok := r.replies["body"]; ok {
		if early == stall {
			<-r.t.Context().Done()
		}
		r.say(conn, early)
		return false
	}
	var message strings.Builder
	for {
		line, err := in.ReadString('\n')
		if err != nil {
			return false
		}
		// As lax as the worst of servers, so that a smuggled end would work.
		if strings.TrimRight(line, "\r\n") == "." {
			r.locked(func() { r.messages = append(r.messages, message.String()) })
			r.say(conn, "250 2.0.0 Queued as R1", ".")
			return true
		}
		message.WriteString(line)
		r.locked(func() { r.bodyBytes += len(line) })
	}
}

// settle waits until relayd has hung up; the remote's notes are then complete.
func (r *remote) settle() *remote {
	r.t.Helper()
	r.waitFor("relayd to hang up", func() bool { return r.open == 0 })
	return r
}

func (r *remote) waitFor(what string, holds func() bool) {
	r.t.Helper()
	proctest.WaitFor(r.t, what, func() (ok bool) {
		r.locked(func() { ok = holds() })
		return ok
	})
}

func (r *remote) wantCommands(want ...string) {
	r.t.Helper()
	if !slices.Equal(r.settle().commands, want) {
		r.t.Errorf("the remote got\n%q, want\n%q", r.commands, want)
	}
}

func (r *remote) wantMessages(want ...string) {
	r.t.Helper()
	if !slices.Equal(r.settle().messages, want) {
		r.t.Errorf("the remote took %.300q, want %.300q", r.messages, want)
	}
}
