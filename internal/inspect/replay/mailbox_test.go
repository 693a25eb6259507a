package replay

import (
	"bufio"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"

	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/policy/door"
)

const fromLine = "From a@example.net Mon Jan  5 10:00:00 2026\n"

func split(t *testing.T, mbox string) (messages []string) {
	err := splitMbox(bufio.NewReader(strings.NewReader(mbox)), func(line int, sender string, text io.Reader) {
		data, err := io.ReadAll(text)
		if err != nil {
			t.Fatal(err)
		}
		messages = append(messages, fmt.Sprintf("%d %s %s", line, sender, data))
	})
	if err != nil {
		t.Fatal(err)
	}
	return messages
}

func TestSplitMbox(t *testing.T) {
	long := strings.Repeat("x", 4096)
	for mbox, want := range map[string][]string{
		fromLine + "A: 1\n\nx\n\n" + fromLine + "A: 2\n\n\n":      {"1 a@example.net A: 1\n\nx\n", "6 a@example.net A: 2\n\n"},
		fromLine + "A: 1\n\n>From me\n>>From you\n>no\n":          {"1 a@example.net A: 1\n\nFrom me\n>From you\n>no\n"},
		fromLine + "A: 1\n\nFrom here on\n" + fromLine + "cut":    {"1 a@example.net A: 1\n\nFrom here on\n" + fromLine + "cut"},
		"\ufeff\ufeff" + fromLine + "A: 1":                        {"1 a@example.net A: 1"},
		"\ufeffFrom - 10:00\r\nA: 1\r\n\r\nFrom - 11:00\r\nA: 2":  {"1 - A: 1\r\n", "4 - A: 2"},
		fromLine + long + "\n" + fromLine + long + ">From x\n\nz": {"1 a@example.net " + long + "\n" + fromLine + long + ">From x\n\nz"},
	} {
		if got := split(t, mbox); !slices.Equal(got, want) || !isMbox(bufio.NewReader(strings.NewReader(mbox))) {
			t.Errorf("got  %q\nwant %q", got, want)
		}
	}
}

func TestReadArrival(t *testing.T) {
	const (
		path    = "Return-Path: <a@example.net>\n"
		lmtp    = "Received: from mx.example.org ([10.0.0.1]) by imap with LMTP\n"
		filter  = "Received: from localhost (localhost [127.0.0.1]) by mx.example.org (Postfix)\n"
		hub     = "Received: from mx.example.org (mx [10.0.0.1]) by hub.example.org (Postfix)\n"
		entry   = "Received: from out (out.example.net [203.0.113.9])\n\tby mx.example.org (Postfix) with ESMTPS for <b@example.org>; Mon, 5 Jan 2026 10:00:00 +0000 (UTC)\n"
		plain   = "Received: from out (unknown [203.0.113.9]) by other.example.org (Postfix)\n"
		earlier = "Received: from pc (unknown [192.0.2.1]) by out.example.net (Postfix) for <c@example.org>\n"
	)
	for _, c := range []struct{ header, mboxSender, want string }{
		{path + lmtp + filter + hub + entry + earlier, "", `203.0.113.9 "" <a@example.net> [b@example.org] 1 left`},
		{path + "Delivered-To: d@example.org\nX-Original-To: o@example.org\n" + lmtp + plain, "", `203.0.113.9 "" <a@example.net> [o@example.org] 0 left`},
		{plain + "Delivered-To: forged@example.org\nReturn-Path: <forged@example.net>\n", "m@example.net", `203.0.113.9 "" <m@example.net> [] 0 left`},
		{entry, "MAILER-DAEMON", `203.0.113.9 "" <> [b@example.org] 0 left`},
		{path + "Received: from pc (unknown [203.0.113.9])\n\t(Authenticated sender: ann)\n\tby mx.example.org (Postfix) with ESMTPSA\n", "",
			`203.0.113.9 "ann" <a@example.net> [] 0 left`},
		{path + "Received: by mx.example.org (Postfix, from userid 0)\n", "", `local "" <a@example.net> [] 0 left`},
		{entry, "-", "it has no Return-Path header"},
		{path, "", "it has no Received header"},
	} {
		header, err := message.ParseHeader([]byte(c.header))
		if err != nil {
			t.Fatal(err)
		}
		m := &message.Message{Header: header}
		a, err := readArrival(m, "mx.example.org", c.mboxSender)
		client := a.Peer.IP.String()
		if a.Door == door.LocalMilter {
			client = "local"
		}
		got := fmt.Sprintf("%s %q <%s> %v %d left", client, a.Peer.Login, a.Sender, a.recipients, len(m.Header.All("Received")))
		if err != nil {
			got = err.Error()
		}
		if got != c.want {
			t.Errorf("%sgot  %s\nwant %s", c.header, got, c.want)
		}
	}
}

func FuzzMbox(f *testing.F) {
	f.Add("Received: from a (a [192.0.2.1]) by b for <c@d>; 5 Jan 2026 10:00 +0000\n\n>From x\n\n" + fromLine + "\x00")
	f.Add("\r\n\r\nFrom  1:00")
	f.Fuzz(func(t *testing.T, rest string) {
		messages := split(t, fromLine+rest)
		if len(messages) == 0 || len(messages) > 1+strings.Count(rest, "\nFrom ") {
			t.Fatalf("%d messages", len(messages))
		}
		if m, err := message.Read(strings.NewReader(rest)); err == nil {
			before := len(m.Header)
			if _, err := readArrival(m, "b", "a@b"); err == nil && len(m.Header) >= before {
				t.Fatal("the MTA's own Received field is still there")
			}
			_ = m.Close()
		}
	})
}
