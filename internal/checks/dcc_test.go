package checks

import (
	"io"
	"net"
	"net/netip"
	"strings"
	"testing"

	"github.com/postern/postern/check"
)

const (
	dccHeader = "X-DCC-Test-Metrics: mx 1001; bulk Body=many\n\tFuz1=many\n"
	dccText   = "X-DCC-Test-Metrics: mx 1001; bulk Body=many Fuz1=many"
)

// startDccifd stands in for dccifd, which Debian does not package. As its
// manual says, it reads four lines, the recipients, an empty line and the
// message up to the end of the stream. The message's last line is its result.
func startDccifd(t *testing.T) (addr string, requests chan string) {
	requests = make(chan string, 20)
	return serve(t, func(conn *net.TCPConn) {
		data, _ := io.ReadAll(conn)
		requests <- string(data)
		lines := strings.Split(strings.TrimSpace(string(data)), "\n")
		recipients := 0
		for lines[4+recipients] != "" {
			recipients++
		}
		_, _ = io.WriteString(conn, lines[len(lines)-1]+"\n"+strings.Repeat("A", recipients)+"\n"+dccHeader)
	}), requests
}

func TestDCCResults(t *testing.T) {
	addr, _ := startDccifd(t)
	c := configure(t, Deps{}, at("dcc", addr))
	expect(t, c, newMail("A"), check.Result{Action: "continue", Text: dccText})
	expect(t, c, newMail("S"), check.Result{Action: "continue", Text: dccText})
	expect(t, c, newMail("R"), check.Result{Hit: true, Action: "reject", Text: dccText})
	expect(t, c, newMail("G"), check.Result{Hit: true, Action: "defer", Text: dccText})
	expectError(t, c, newMail("T"), "temporary failure")
	expectError(t, c, newMail("X"), "cannot understand")
	expectKilledInMidAnswer(t, "dcc", addr, newMail("A"), "X-DCC", func() {})
}

func TestDCCRequest(t *testing.T) {
	addr, requests := startDccifd(t)
	c := configure(t, Deps{}, at("dcc", addr)+`
client_override = { "Out.Big.Example" = "192.0.2.1", ".pool.example" = "2001:db8::1" }
headers = ["X-Site: one", "X-Door: two"]`)
	ip := netip.MustParseAddr("::ffff:203.0.113.9")
	for client, want := range map[check.Client]string{
		{IP: ip, Name: "a.example", Helo: "h"}:                "203.0.113.9\ra.example\nh",
		{IP: ip, Name: "a.example", Helo: "out.big.example."}: "192.0.2.1\nout.big.example.",
		{IP: ip, Helo: "a.b.pool.example"}:                    "2001:db8::1\na.b.pool.example",
		{IP: ip, Helo: "without.big.example"}:                 "203.0.113.9\nwithout.big.example",
		{Helo: "a\nb"}:                                        "\na b",
	} {
		mail := newMail("A")
		mail.Client = client
		run(t, c, mail)
		message, _ := io.ReadAll(mail.Open())
		want = "header\n" + want + "\nann@example.org\nbob@example.net\neve@example.net\n\nX-Site: one\r\nX-Door: two\r\n" + string(message)
		if got := <-requests; got != want {
			t.Errorf("got  %q\nwant %q", got, want)
		}
	}
}
