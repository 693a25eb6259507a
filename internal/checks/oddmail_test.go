package checks

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/internal/checks/configured"
	"github.com/postern/postern/internal/testkit/dnstest"
)

// choosy is a server that reads a request up to end. It gives trouble, or hangs
// if that is empty, when the request holds the word "odd".
func choosy(t *testing.T, end, usual, trouble string) string {
	return serve(t, func(conn *net.TCPConn) {
		var request bytes.Buffer
		for !bytes.HasSuffix(request.Bytes(), []byte(end)) {
			if _, err := io.CopyN(&request, conn, 1); err != nil {
				return
			}
		}
		answer := usual
		if strings.Contains(request.String(), "odd") {
			answer = trouble
		}
		_, _ = io.WriteString(conn, answer)
		_, _ = io.Copy(io.Discard, conn)
	})
}

// answeringRcpt is a mail server without SMTPUTF8. It hangs up where reply gives "".
func answeringRcpt(t *testing.T, reply func(command string) string) string {
	return serve(t, func(conn *net.TCPConn) {
		lines := bufio.NewScanner(conn)
		for answer := "220 ready"; answer != ""; {
			if _, err := io.WriteString(conn, answer+"\r\n"); err != nil || !lines.Scan() {
				return
			}
			answer = "250 ok"
			if strings.HasPrefix(lines.Text(), "RCPT") {
				answer = reply(lines.Text())
			}
		}
	})
}

func TestOddMailDoesNotSwitchACheckOff(t *testing.T) {
	service := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if facts, _ := io.ReadAll(r.Body); bytes.Contains(facts, []byte("odd")) {
			w.WriteHeader(http.StatusInternalServerError)
		}
		_, _ = io.WriteString(w, `{"hit": false}`)
	}))
	defer service.Close()
	dropsOdd := answeringRcpt(t, func(command string) string {
		if strings.Contains(command, "odd") {
			return ""
		}
		return "250 ok"
	})
	const streamEnd = "\n\x00\x00\x00\x00"
	zone := dnstest.Zone(t, "odd.example.bl.example SERVFAIL", "odd.example.other.example A 192.0.2.1")
	for name, keys := range map[string]string{
		"DNS list fails":     dnsblKeys + "subject = 'sender'",
		"DNS list misspeaks": "type = 'dnsbl'\nzone = 'other.example'\nsubject = 'sender'",
		"callout":            at("callout", dropsOdd),
		"clamd fails":        at("clamd", choosy(t, streamEnd, "stream: OK\x00", "stream: Can't parse data ERROR\x00")),
		"clamd is slow":      at("clamd", choosy(t, streamEnd, "stream: OK\x00", "")),
		"policy":             at("policy", choosy(t, "\n\n", "action=DUNNO\n\n", "oops\n")),
		"http":               at("http", service.Listener.Addr().String()),
	} {
		t.Run(name, func(t *testing.T) {
			c := configure(t, Deps{State: newStore(t), Resolver: zone}, keys)
			odd := newMail("odd")
			odd.Sender, odd.Recipient = "a@odd.example", "odd@example.net"
			for range 12 {
				ctx, cancel := context.WithTimeout(t.Context(), 30*time.Millisecond)
				_, err := c.Run(ctx, odd)
				cancel()
				if err == nil || errors.Is(err, configured.ErrFailingFast) {
					t.Fatalf("the odd mail: %v", err)
				}
			}
			run(t, c, newMail("hello"))
		})
	}
}

func TestDeadListIsSwitchedOff(t *testing.T) {
	for _, subject := range []string{"client", "sender", "helo", "from"} {
		c := configure(t, Deps{Resolver: dnstest.Zone(t, "*.bl.example SERVFAIL")}, dnsblKeys+"subject = '"+subject+"'")
		for range 5 {
			expectError(t, c, newMail(""), "SERVFAIL")
		}
		expectError(t, c, newMail(""), "repeated failures")
	}
}

func TestCalloutForAnAddressThatTheServerCannotTake(t *testing.T) {
	for _, reply := range []string{"501 Syntax error", "500 5.5.2 Bad syntax", "501 5.5.4 Invalid address", "553 5.6.7 Must declare SMTPUTF8"} {
		c := configure(t, Deps{State: newStore(t)}, at("callout", answeringRcpt(t, func(string) string { return reply })))
		for _, local := range []string{"zoë", `"a b"`, strings.Repeat("a", 300), "\"a\rb\""} {
			if got, err := c.Run(t.Context(), mailTo(local)); err != nil || !got.Hit {
				t.Errorf("%.20q and %s: %+v, %v", local, reply, got, err)
			}
		}
		// For a plain address, such a reply is about us, as when our HELO is refused.
		expectError(t, c, mailTo("bob"), configured.ErrUndecided.Error())
	}
}

func TestCalloutAnswerFromTheFutureIsAskedAgain(t *testing.T) {
	listener, now := listen(t), time.Unix(1.7e9, 0)
	server := startPrimary(t, listener, false)
	c := configure(t, Deps{State: newStore(t), Now: func() time.Time { return now }}, at("callout", listener.Addr().String()))
	const asked = "mx.example.net <> nobody@example.net"
	run(t, c, mailTo("nobody"))
	now = now.AddDate(-1, 0, 0)
	run(t, c, mailTo("nobody"))
	run(t, c, mailTo("nobody"))
	server.expectAsked(t, asked, asked)
}

func TestRequestHeaderTooLargeIsOversize(t *testing.T) {
	addr := saying(t, "HTTP/1.1 431 Request Header Fields Too Large\r\nContent-Length: 0\r\n\r\n")
	if got := run(t, configure(t, Deps{}, at("rspamd", addr)), newMail("hello")); !got.Oversize {
		t.Errorf("got %+v", got)
	}
}

func TestRspamdThatAlwaysDelays(t *testing.T) {
	for members, want := range map[string]bool{
		`"score": 4.5, "required_score": 15`:                                              false,
		`"score": 9, "required_score": 15`:                                                true,
		`"score": 4.5, "required_score": 4`:                                               true,
		`"score": 9, "required_score": 15, "thresholds": {"add header":10, "greylist":4}`: false,
		`"score": 5, "required_score": 15, "thresholds": {"rewrite subject": 5}`:          true,
	} {
		answer := `{"action": "soft reject", ` + members + `}`
		addr := saying(t, fmt.Sprintf("HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: %d\r\n\r\n%s", len(answer), answer))
		if got := run(t, configure(t, Deps{}, at("rspamd", addr)), newMail("hello")); got.Hit != want || got.Action != "soft reject" {
			t.Errorf("%s: got %+v", members, got)
		}
	}
}
