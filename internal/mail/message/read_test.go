package message

import (
	"errors"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"golang.org/x/text/encoding/unicode"
)

const sample = "Subject:  é \r\n\tb\r\nX:\r\n\r\nFrom here\r\n\r\n.\r\n"

func utf16(order unicode.Endianness, mark unicode.BOMPolicy) string {
	s, _ := unicode.UTF16(order, mark).NewEncoder().String(sample)
	return s
}

var saved = map[string]struct{ in, want string }{
	"CRLF":                   {sample, sample},
	"LF":                     {strings.ReplaceAll(sample, "\r", ""), sample},
	"CR":                     {strings.ReplaceAll(sample, "\n", ""), sample},
	"CR, and LF at the end":  {strings.ReplaceAll(sample, "\n", "") + "\n", sample},
	"a CR within a field":    {"A: b\rC: d\n\nbody\n", "A: b\rC: d\r\n\r\nbody\r\n"},
	"a CR in the only field": {"A: b\rC\r\n\r\n", "A: b\rC\r\n\r\n"},
	"two BOMs":               {"\ufeff\ufeff" + sample, sample},
	"two BOMs in UTF-16":     {"\xff\xfe" + utf16(unicode.LittleEndian, unicode.UseBOM), sample},
	"mbox":                   {"From a@example.org Mon Jan  5 10:00:00 2026\n" + sample, sample},
	"BOM and mbox":           {"\ufeffFrom - Mon\r\n" + sample, sample},
	"blank line first":       {"\n" + sample, sample},
	"UTF-16LE":               {utf16(unicode.LittleEndian, unicode.UseBOM), sample},
	"UTF-16BE":               {utf16(unicode.BigEndian, unicode.UseBOM), sample},
	"UTF-16LE, no BOM":       {utf16(unicode.LittleEndian, unicode.IgnoreBOM), sample},
	"UTF-16BE, no BOM":       {utf16(unicode.BigEndian, unicode.IgnoreBOM), sample},
	"no body":                {"A: b\n c", "A: b\r\n c\r\n\r\n"},
	"no blank line":          {"A: b\nhello there\nC: d", "A: b\r\n\r\nhello there\r\nC: d\r\n"},
	"space before colon":     {"From : a@example.org\n\n", "From: a@example.org\r\n\r\n"},
	"raw bytes":              {"\ufeffA: \xff\n\n\xfe\r\x00\n", "A: \xff\r\n\r\n\xfe\r\x00\r\n"},
}

func contents(t *testing.T, m *Message) string {
	t.Helper()
	data, err := io.ReadAll(m.Reader())
	if err != nil || int64(len(data)) != m.Size() {
		t.Fatalf("read %d bytes of %d: %v", len(data), m.Size(), err)
	}
	return string(data)
}

func normalize(t *testing.T, r io.Reader) (string, error) {
	t.Helper()
	m, err := Read(r)
	if err != nil {
		return "", err
	}
	return contents(t, m), m.Close()
}

func TestRead(t *testing.T) {
	for name, c := range saved {
		for _, r := range []io.Reader{strings.NewReader(c.in), iotest.OneByteReader(strings.NewReader(c.in))} {
			if got, err := normalize(t, r); err != nil || got != c.want {
				t.Errorf("%s: got %q, %v; want %q", name, got, err, c.want)
			}
		}
	}
}

func TestReadLargeBody(t *testing.T) {
	got, err := normalize(t, strings.NewReader("A: b\n\n"+strings.Repeat("line\r\nline\n", 200_000)))
	if err != nil || got != "A: b\r\n\r\n"+strings.Repeat("line\r\n", 400_000) {
		t.Errorf("got %d bytes, %v", len(got), err)
	}
}

func TestReadErrors(t *testing.T) {
	for in, want := range map[string]string{
		"":               "not a mail message: it has no header",
		"From nobody\n":  "not a mail message: it has no header",
		"%PDF-1.7\x1b\n": `not a mail message: it starts with "%PDF-1.7\x1b", not with a header field`,
	} {
		if _, err := Read(strings.NewReader(in)); !errors.Is(err, ErrNotMessage) || err.Error() != want {
			t.Errorf("%q: got %v, want %s", in, err, want)
		}
	}
	for _, start := range []string{"", "A: b\n", "A: b\n\nbody"} {
		_, err := Read(io.MultiReader(strings.NewReader(start), iotest.ErrReader(iotest.ErrTimeout)))
		if !errors.Is(err, iotest.ErrTimeout) {
			t.Errorf("a read error after %q gives %v", start, err)
		}
	}
}

func TestHeaderLimit(t *testing.T) {
	for name, full := range map[string]string{
		"one line":    "A:" + strings.Repeat("x", MaxHeaderBytes-4) + crlf,
		"many fields": strings.Repeat("A: bcd\r\n", MaxHeaderBytes/8),
		"many folds":  "A:\r\n" + strings.Repeat(" x\r\n", MaxHeaderBytes/4-1),
	} {
		if _, err := normalize(t, strings.NewReader(full+"\r\nbody")); err != nil {
			t.Errorf("%s at the limit: %v", name, err)
		}
		if _, err := Read(strings.NewReader("A" + full)); !errors.Is(err, ErrHeaderTooLarge) {
			t.Errorf("%s over the limit: %v", name, err)
		}
	}
}

func TestParseHeader(t *testing.T) {
	h, err := ParseHeader([]byte("A: =?utf-8?q?x?=\nB:2\n\t3\na: 4\n\nC: body\n"))
	if want := (Header{{"A", " =?utf-8?q?x?="}, {"B", "2\r\n\t3"}, {"a", " 4"}}); err != nil || !slices.Equal(h, want) {
		t.Fatalf("got %q, %v", h, err)
	}
	if h.Get("a") != "x" || h.Get("C") != "" || !slices.Equal(h.All("A"), []Field{h[0], h[2]}) {
		t.Errorf("wrong look-ups in %q", h)
	}
	var b strings.Builder
	if n, err := h.WriteTo(&b); err != nil || int(n) != h.Size() || b.String()+crlf != contents(t, &Message{Header: h}) {
		t.Errorf("wrote %q, %d, %v", b.String(), n, err)
	}
	h, err = ParseHeader([]byte("A: 1\nno colon\nB: 2\n"))
	if len(h) != 1 || err == nil || err.Error() != `the line "no colon" is not a header field` {
		t.Errorf("got %q, %v", h, err)
	}
}

func FuzzRead(f *testing.F) {
	for _, c := range saved {
		f.Add(c.in)
	}
	f.Fuzz(func(t *testing.T, in string) {
		once, err := normalize(t, strings.NewReader(in))
		if err != nil || len(once) > MaxHeaderBytes {
			return
		}
		if strings.Count(once, "\n") != strings.Count(once, crlf) {
			t.Errorf("bare LF in %q", once)
		}
		if twice, err := normalize(t, strings.NewReader(once)); err != nil || twice != once {
			t.Errorf("%q reads back as %q, %v", once, twice, err)
		}
	})
}
