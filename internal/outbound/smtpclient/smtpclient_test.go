package smtpclient

import (
	"bufio"
	"strings"
	"testing"
)

var replies = map[string]string{
	"250 OK\r\n": "250 OK",
	"250\r\n":    "250",
	"250 OK\n":   "250 OK",
	"550-5.1.1 No such\r\n550 5.1.1 user\r\n":  "550 5.1.1 No such user",
	"550 2.0.0 Mixed up\r\n":                   "550 Mixed up",
	"550 a\r250 OK \x1b[2J\xff\r\n":            "550 a 250 OK ?[2J?",
	"550-No\r\n250 Yes\r\n":                    "a reply began as 550 and went on as 250",
	"2500 OK\r\n":                              `not an SMTP reply: "2500 OK"`,
	"+25 OK\r\n":                               `not an SMTP reply: "+25 OK"`,
	"250 cut short":                            "EOF",
	"250 " + strings.Repeat("x", 9000) + "\n":  "a line of the reply is too long",
	strings.Repeat("250-x\r\n", maxReplyLines): "the reply has too many lines",
}

func parse(text string) (Reply, error) {
	return readReply(bufio.NewReaderSize(strings.NewReader(text), maxReplyLine))
}

func TestReadReply(t *testing.T) {
	for text, want := range replies {
		reply, err := parse(text)
		got := reply.String()
		if err != nil {
			got = err.Error()
		}
		if got != want {
			t.Errorf("%.40q: got %q, want %q", text, got, want)
		}
	}
}

func FuzzReply(f *testing.F) {
	for text := range replies {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		reply, err := parse(text)
		if err != nil {
			return
		}
		line := reply.String()
		if line[:3] != text[:3] || len(line) > 512 || strings.ContainsFunc(line, func(r rune) bool { return r < ' ' || r > '~' }) {
			t.Errorf("%q was read as %q", text, line)
		}
	})
}

// No line may hold what any remote could take for the end of the message.
func FuzzWriteLine(f *testing.F) {
	for _, seed := range []string{"", ".", "..", "a\r.", "\r.\r.\r", ".\rx", "a\rb", "a\r.b"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, line string) {
		line = strings.ReplaceAll(line, "\n", "")
		var sent strings.Builder
		w := bufio.NewWriter(&sent)
		_ = writeLine(w, []byte(line))
		_ = w.Flush()
		if strings.Contains("\r"+sent.String(), "\r.\r") {
			t.Errorf("%q was sent as %q", line, sent.String())
		}
		if !strings.Contains(line+"\r", "\r.\r") && strings.TrimPrefix(sent.String(), ".") != line+"\r\n" {
			t.Errorf("%q was changed to %q", line, sent.String())
		}
	})
}
