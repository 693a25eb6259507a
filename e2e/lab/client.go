package lab

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"fmt"
	"io"
	"net"
	"net/netip"
	"net/textproto"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/pires/go-proxyproto"
)

// Helo is the name that a Client greets with until it is told another.
const Helo = "client.example.net"

// Client is an SMTP client that sends what it is told and returns each reply. A
// refusal is a reply like any other; only a broken connection fails the test.
type Client struct {
	t          testing.TB
	conn       net.Conn
	text       *textproto.Conn
	helo       string
	transcript strings.Builder
}

// Reply is a server's answer to one command.
type Reply struct {
	Code int
	Text string // after the code; lines are joined by "\n"

	t       testing.TB
	command string
}

func (r Reply) String() string { return fmt.Sprintf("%d %s", r.Code, r.Text) }

// Expect ends the test unless the reply starts with prefix, such as "4" or
// "550 5.7.1", and holds each of parts.
func (r Reply) Expect(prefix string, parts ...string) {
	r.t.Helper()
	ok := strings.HasPrefix(r.String(), prefix)
	for _, part := range parts {
		ok = ok && strings.Contains(r.Text, part)
	}
	if !ok {
		r.t.Fatalf("%s: got %q, want %q", r.command, r, strings.Join(append([]string{prefix}, parts...), " ... "))
	}
}

// Connect opens a connection from the address source, and reads nothing yet.
func Connect(t testing.TB, source, server string) *Client {
	t.Helper()
	dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(source)}}
	conn, err := dialer.Dial("tcp", server)
	must(t, err)
	c := &Client{t: t, conn: conn, text: textproto.NewConn(conn), helo: Helo}
	t.Cleanup(func() {
		c.Close()
		if t.Failed() {
			t.Logf("session from %s to %s:\n%s", source, server, &c.transcript)
		}
	})
	return c
}

// Dial connects from the address source and gets as far as EHLO.
func Dial(t testing.TB, source, server string) *Client {
	t.Helper()
	return Connect(t, source, server).greet()
}

// DialProxied is Dial by a balancer that names client in a PROXY v2 header.
func DialProxied(t testing.TB, balancer, client, server string) *Client {
	t.Helper()
	c := Connect(t, balancer, server)
	source, destination := netip.MustParseAddr(client), c.conn.RemoteAddr()
	if source.Is6() {
		destination = &net.TCPAddr{IP: net.IPv6loopback, Port: 25}
	}
	_, err := proxyproto.HeaderProxyFromAddrs(2, &net.TCPAddr{IP: source.AsSlice(), Port: 4711}, destination).WriteTo(c.conn)
	must(t, err)
	return c.greet()
}

func (c *Client) greet() *Client {
	c.t.Helper()
	c.Read().Expect("220")
	return c.Hello(c.helo)
}

// Hello greets again, under another name.
func (c *Client) Hello(name string) *Client {
	c.t.Helper()
	c.helo = name
	c.Command("EHLO " + name).Expect("250")
	return c
}

// StartTLS encrypts the session with a server that has [CertificateFile].
func (c *Client) StartTLS() *Client {
	c.t.Helper()
	certificate, err := os.ReadFile(CertificateFile)
	must(c.t, err)
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(certificate)
	c.Command("STARTTLS").Expect("220")
	c.conn = tls.Client(c.conn, &tls.Config{RootCAs: roots, ServerName: Hostname})
	c.text = textproto.NewConn(c.conn)
	return c.Hello(c.helo)
}

// Auth tries AUTH PLAIN.
func (c *Client) Auth(login, password string) Reply {
	c.t.Helper()
	return c.Command("AUTH PLAIN " + base64.StdEncoding.EncodeToString([]byte("\x00"+login+"\x00"+password)))
}

// LogIn authenticates as [Login].
func (c *Client) LogIn() *Client {
	c.t.Helper()
	c.Auth(Login, Password).Expect("235")
	return c
}

// XClient makes Postfix take this for another client: "ADDR=203.0.113.5 LOGIN=bob".
func (c *Client) XClient(attributes string) *Client {
	c.t.Helper()
	c.Command("XCLIENT " + attributes).Expect("220")
	return c.Hello(c.helo)
}

// Mail starts a transaction, with parameters such as "PRDR".
func (c *Client) Mail(sender string, parameters ...string) Reply {
	c.t.Helper()
	return c.Command(strings.Join(append([]string{"MAIL FROM:<" + sender + ">"}, parameters...), " "))
}

// Rcpt names a recipient.
func (c *Client) Rcpt(recipient string) Reply {
	c.t.Helper()
	return c.Command("RCPT TO:<" + recipient + ">")
}

// Data sends a message, whose lines may end in LF. It returns the reply to the
// message, or the refusal of DATA.
func (c *Client) Data(message string) Reply {
	c.t.Helper()
	if reply := c.Command("DATA"); reply.Code != 354 {
		return reply
	}
	w := c.text.DotWriter()
	_, err := io.WriteString(w, message)
	must(c.t, err)
	must(c.t, w.Close())
	fmt.Fprintf(&c.transcript, "> (%d bytes)\n", len(message))
	return c.read("the end of the message")
}

// Try asks about one recipient in a transaction of its own, and sends no
// message. It returns the reply to RCPT, or the refusal of MAIL.
func (c *Client) Try(sender, recipient string) Reply {
	c.t.Helper()
	reply := c.Mail(sender)
	if reply.Code == 250 {
		reply = c.Rcpt(recipient)
	}
	if reply.Code != 421 {
		c.Command("RSET")
	}
	return reply
}

// Send sends a message to recipients who must all pass RCPT, and returns what
// Data does.
func (c *Client) Send(message, sender string, recipients ...string) Reply {
	c.t.Helper()
	c.Mail(sender).Expect("250")
	for _, recipient := range recipients {
		c.Rcpt(recipient).Expect("250")
	}
	return c.Data(message)
}

// Command sends one line and returns the reply.
func (c *Client) Command(line string) Reply {
	c.t.Helper()
	fmt.Fprintf(&c.transcript, "> %s\n", line)
	c.extendDeadline()
	must(c.t, c.text.PrintfLine("%s", line))
	return c.read(line)
}

// Read returns a reply that needs no command: the banner, or one of PRDR's.
func (c *Client) Read() Reply {
	c.t.Helper()
	return c.read("the next reply")
}

func (c *Client) read(command string) Reply {
	c.t.Helper()
	c.extendDeadline()
	code, text, err := c.text.ReadResponse(0)
	if err != nil {
		c.t.Fatalf("%s: %v", command, err)
	}
	reply := Reply{Code: code, Text: text, t: c.t, command: command}
	fmt.Fprintf(&c.transcript, "< %s\n", strings.ReplaceAll(reply.String(), "\n", " | "))
	return reply
}

func (c *Client) extendDeadline() { _ = c.conn.SetDeadline(time.Now().Add(2 * time.Minute)) }

// Close hangs up without QUIT.
func (c *Client) Close() { _ = c.conn.Close() }

// Message returns a short message from sender@example.net. The subject is how a
// [Sink] tells messages apart. Headers go on top, each a whole "Name: value".
func Message(subject string, headers ...string) string {
	var top strings.Builder
	for _, header := range headers {
		top.WriteString(header + "\n")
	}
	return top.String() + "From: sender@example.net\nSubject: " + subject + "\nDate: " +
		time.Now().Format(time.RFC1123Z) + "\n\nHello.\n"
}
