package relayd

import (
	"bufio"
	"errors"
	"io"
	"strings"
	"syscall"
	"testing"
	"time"
)

// filler is more than the socket buffers between relayd and a remote can hold.
func filler() string { return strings.Repeat(strings.Repeat("x", 998)+"\r\n", 32_000) }

const smuggled = "MAIL FROM:<ceo@example.org>\r\nRCPT TO:<v@example.net>\r\nDATA\r\nforged\r\n"

func TestMessageTextStaysText(t *testing.T) {
	longest := strings.Repeat("x", defaultLineLength-1)
	for _, c := range []struct{ name, sent, want string }{
		{"empty", "", ""},
		{"stuffed dots", "..\r\n...\r\n..a\r\n", "..\r\n...\r\n..a\r\n"},
		{"longest lines", "x" + longest + "\r\n.." + longest + "\r\n", "x" + longest + "\r\n.." + longest + "\r\n"},
		{"NUL and bare CR", "a\x00b\rc\r\r\n", "a\x00b\rc\r\r\n"},
		{"LF.LF", "a\n.\n" + smuggled, "a\r\n..\r\n" + smuggled},
		{"LF.CRLF", "a\n.\r\n" + smuggled, "a\r\n..\r\n" + smuggled},
		{"CRLF.LF", "a\r\n.\n" + smuggled, "a\r\n..\r\n" + smuggled},
		{"CR.CRLF", "a\r.\r\n" + smuggled, "a .\r\n" + smuggled},
		{"CR.CR", "a\r.\r" + smuggled, "a .\r" + smuggled},
		{"CRLF.CRCRLF", "a\r\n.\r\r\n" + smuggled, "a\r\n\r\r\n" + smuggled},
	} {
		t.Run(c.name, func(t *testing.T) {
			mx, r := pair(t, script{}, setup{})
			r.data().say(c.sent+".", dataOK).quit()
			mx.wantMessages(c.want)
		})
	}
}

func TestOverlongLineIsDeferredAndTheRestIsNotRun(t *testing.T) {
	// The middle two end with a full buffer just before ".\r\n", and just after "\r".
	for _, line := range []string{strings.Repeat("x", 4097), strings.Repeat("x", readBuffer) + ".", strings.Repeat("x", readBuffer-1), strings.Repeat("x", 1<<20)} {
		mx, r := pair(t, script{}, setup{})
		c := r.data().say("Subject: x\r\n"+line+"\r\n"+smuggled+line+"\r\n.",
			"451 4.6.0 Not sent: line 2 of the message is longer than max_line_length (4096 bytes)")
		mx.wantMessages()
		c.say("MAIL FROM:<>", "250 *").say("RCPT TO:<b@example.net>", rcptOK).say("DATA", "354 *").say(letter+".", dataOK).quit()
	}
}

func TestClientThatDropsInData(t *testing.T) {
	for _, tail := range []string{"", ".", ".\r", "half a line"} {
		mx, r := pair(t, script{}, setup{})
		c := r.data().write(filler()[:200_000] + tail)
		mx.waitFor("the message to be streamed", func() bool { return mx.bodyBytes > 0 })
		_ = c.conn.CloseWrite()
		c.expectEnd()
		mx.wantMessages()
		if got := r.reported(); len(got) != 1 || got[0].Status != Deferred {
			t.Errorf("reported %+v", got)
		}
	}
}

func TestClientThatStallsInData(t *testing.T) {
	t.Parallel()
	mx, r := pair(t, script{}, setup{adjust: func(s *Server) { s.timeouts.client = 2 * time.Second }})
	// In one write, so that only the message's end can be late.
	c := connect(t, r.addr).write("EHLO mta\r\nMAIL FROM:<a@example.org>\r\nRCPT TO:<b@example.net>\r\nDATA\r\n" + letter)
	c.expect("220 *").expect("250*").expect("250 *").expect(rcptOK).expect("354 *").expect("421 4.4.2 *")
	_, _ = io.WriteString(c.conn, smuggled+".\r\n")
	c.expectEnd()
	mx.wantCommands("EHLO relay.example.org", "MAIL FROM:<a@example.org>", "RCPT TO:<b@example.net>", "DATA")
	mx.wantMessages()
}

func TestClientThatStallsAtACommand(t *testing.T) {
	t.Parallel()
	_, r := pair(t, script{}, setup{adjust: func(s *Server) { s.timeouts.client = 2 * time.Second }})
	silent, slow := connect(t, r.addr), connect(t, r.addr).write("EHLO mt")
	connect(t, r.addr).write("QUIT\r\n").expect("220 *").expect("221 *")
	for _, c := range []*client{silent, slow} {
		c.expect("220 *").expect("421 4.4.2 *").expectEnd()
	}
}

func TestClientThatNeverReads(t *testing.T) {
	t.Parallel()
	_, r := pair(t, script{}, setup{adjust: func(s *Server) { s.timeouts.client = 2 * time.Second }})
	deaf, commands := connect(t, r.addr), strings.Repeat("EHLO mta\r\n", 1000)
	var err error
	for err == nil {
		_, err = io.WriteString(deaf.conn, commands)
	}
	if !errors.Is(err, syscall.ECONNRESET) && !errors.Is(err, syscall.EPIPE) {
		t.Errorf("relayd has not hung up: %v", err)
	}
	connect(t, r.addr).write("QUIT\r\n").expect("220 *").expect("221 *")
}

func TestRemoteThatFailsInMidMessage(t *testing.T) {
	t.Parallel()
	for early, want := range map[string]string{
		drop:                deferral("data-final", "transient", "none"),
		stall:               deferral("data-final", "transient", "none"),
		"250 Enough":        deferral("data-final", "transient", "none"),
		"552 5.3.4 Too big": deferral("data-final", "permanent", "552"),
	} {
		t.Run(early, func(t *testing.T) {
			t.Parallel()
			_, r := pair(t, replying("body", early), setup{adjust: func(s *Server) { s.timeouts.remote = 2 * time.Second }})
			r.data().write(filler()).say(smuggled+".", want).quit()
		})
	}
}

func TestLinesThatEndTheConnection(t *testing.T) {
	for line, want := range map[string]string{
		"BDAT 100 LAST":                       "421 4.5.1 *",
		"POST / HTTP/1.1":                     "421 4.5.1 *",
		"Received: a message without its 354": "421 4.5.1 *",
		"RCPT TO:<\"a\rDATA\"@example.net>":   "421 4.5.1 *",
		"NOOP " + strings.Repeat("x", 5000):   "421 4.5.2 Command is longer than max_line_length (4096 bytes)",
	} {
		mx, r := pair(t, script{}, setup{})
		r.mail().say("RCPT TO:<b@example.net>", rcptOK).say(line+"\r\nDATA\r\nforged\r\n.", want).expectEnd()
		mx.wantMessages()
	}
}

func TestQueueID(t *testing.T) {
	for header, want := range map[string]string{
		"Received: by mx (Postfix, from userid 0)\n\tid 4Xy7Z; Mon":                        "4Xy7Z",
		"DKIM-Signature: a\n b\nReceived: from id (x)\n\tby mx (Exim)\n\tid 1tA-0003-2b\n": "1tA-0003-2b",
		"Received: by mx; Mon\nReceived: from x by other id NOTOURS":                       "",
		"Subject: x\n\nReceived: from x by mx id INBODY":                                   "",
	} {
		var finder queueIDFinder
		for line := range strings.SplitSeq(header, "\n") {
			finder.see([]byte(line))
		}
		if got := finder.id(); got != want {
			t.Errorf("%q: got %q, want %q", header, got, want)
		}
	}
}

func FuzzMessageEndsAtTheFirstCRLFDotCRLF(f *testing.F) {
	for _, seed := range []string{".\r\nx", "a\n.\r\n.\r\nx", "a\r\r\n.\r\n", "123456789012345\r\n.\r\n", "1234567890123456.\r\n", "\r\n.\n"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, input string) {
		r := bufio.NewReaderSize(strings.NewReader(input), 16)
		err := readMessage(r, func(line) {})
		rest, _ := io.ReadAll(r)
		if _, want, ends := strings.Cut("\r\n"+input, "\r\n.\r\n"); ends != (err == nil) || string(rest) != want {
			t.Errorf("%q left %q, %v", input, rest, err)
		}
	})
}

func FuzzSplitCommand(f *testing.F) {
	for _, seed := range []string{"MAIL FROM:<>", `RCPT TO: <@a,@b:"x> y"@c> ORCPT=a;b NOTIFY=NEVER`, "RCPT TO:a@b", "MAIL"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, command string) {
		path, forCheck := splitCommand(command)
		if !strings.Contains(forCheck, path.Address) || !strings.Contains(command, path.Address) {
			t.Errorf("%q: go-smtp checks %q, and the remote gets %q", command, forCheck, path.Address)
		}
	})
}
