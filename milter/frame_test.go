package milter

import (
	"encoding/binary"
	"io"
	"net"
	"strings"
	"testing"

	"github.com/postern/postern/internal/testkit/policytest"
)

func frame(text string) string {
	return string(binary.BigEndian.AppendUint32(nil, uint32(len(text)))) + text
}

var offerOfAll = frame("O\x00\x00\x00\x06\x00\x00\x01\xff\x00\x1f\xff\xff")

var badInput = map[string]struct {
	first      bool // in place of the negotiation
	bytes, log string
}{
	"SMTP":                  {true, "EHLO example.net\r\n", "not the milter protocol"},
	"no negotiation":        {true, frame("Hexample.net\x00"), "no negotiation"},
	"a short negotiation":   {true, frame("O\x00\x00\x00\x06"), "no negotiation"},
	"version 1":             {true, frame("O\x00\x00\x00\x01\x00\x00\x00\x00\x00\x00\x00\x00"), "too old"},
	"a second negotiation":  {false, offerOfAll, "unexpected command 'O'"},
	"four zero bytes":       {false, "\x00\x00\x00\x00", "not the milter protocol"},
	"over 1 MiB":            {false, "\x00\x10\x00\x01B", "over 1 MiB"},
	"half a length":         {false, "\x00\x00", "in the middle of a packet"},
	"half a packet":         {false, "\x00\x00\x00\x09Hhalf", "in the middle of a packet"},
	"half a large packet":   {false, "\x00\x01\x00\x00Bhalf", "in the middle of a packet"},
	"an unknown command":    {false, frame("\n"), "unexpected command"},
	"MAIL without its NUL":  {false, frame("M<a@example.net>"), "malformed 'M'"},
	"an empty RCPT":         {false, frame("R"), "malformed 'R'"},
	"an empty HELO":         {false, frame("H"), "malformed 'H'"},
	"empty macros":          {false, frame("D"), "malformed 'D'"},
	"a field with no value": {false, frame("LSubject\x00"), "malformed 'L'"},
	"a field with two":      {false, frame("LSubject\x00a\x00b\x00"), "malformed 'L'"},
	"a body in the end":     {false, frame("Ehidden"), "malformed 'E'"},
	"connect, no NUL":       {false, frame("Chost"), "malformed 'C'"},
	"connect, no family":    {false, frame("Chost\x00"), "malformed 'C'"},
	"connect, no port":      {false, frame("Chost\x004"), "malformed 'C'"},
	"connect, odd family":   {false, frame("Chost\x009\x00\x19::1\x00"), "malformed 'C'"},
	"connect, odd address":  {false, frame("Chost\x004\x00\x19::1\x00"), "malformed 'C'"},
}

// FuzzPackets sends bytes to a whole server. A panic shows in the log.
func FuzzPackets(f *testing.F) {
	for _, c := range badInput {
		f.Add([]byte(c.bytes))
		f.Add([]byte(offerOfAll + c.bytes))
	}
	session := offerOfAll
	for _, text := range []string{
		"DC{daemon_port}\x0025\x00", "Chost\x006\x00\x19IPv6:::1\x00", "Hhelo\x00", "DM{auth_authen}\x00ann\x00",
		"M<a@example.net>\x00SIZE=1\x00", "R<junk@example.org>\x00NOTIFY=NEVER\x00", "R<b@other.example>\x00", "DT", "T",
		"LX-Secret\x00 1\n 2\x00", "N", "BHello.\r\n", "E", "A", "UNOOP\x00", "K", "C\x00L\x00\x00/socket\x00", "Q",
	} {
		session += frame(text)
	}
	f.Add([]byte(session))

	r := newRig(f).start(policytest.Compile(f, site+editing))

	f.Fuzz(func(t *testing.T, input []byte) {
		conn := must(net.Dial("unix", r.listen.Addr().String()))
		defer func() { _ = conn.Close() }()
		go func() {
			_, _ = conn.Write(input)
			_ = conn.(*net.UnixConn).CloseWrite()
		}()
		_, _ = io.Copy(io.Discard, conn)
		if log := r.log.take(); strings.Contains(log, "level=ERROR") || strings.Count(log, "closing a milter connection") > 1 {
			t.Error(log)
		}
	})
}
