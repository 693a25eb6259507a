package textfile

import (
	"encoding/binary"
	"errors"
	"strings"
	"testing"
	"unicode/utf16"
	"unicode/utf8"
)

func inUTF16(text string, order binary.AppendByteOrder) string {
	var data []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		data = order.AppendUint16(data, unit)
	}
	return string(data)
}

func TestEveryWayOfSavingReadsAlike(t *testing.T) {
	const want = "# 📬 \uFFFD\nbücher.example\n\n例え.example\n"
	for _, lineEnd := range []string{"\n", "\r\n", "\r"} {
		for _, mark := range []string{"", byteOrderMark, byteOrderMark + byteOrderMark} {
			text := mark + strings.ReplaceAll(want, "\n", lineEnd)
			for _, data := range []string{text, inUTF16(text, binary.LittleEndian), inUTF16(text, binary.BigEndian)} {
				if got, err := Decode([]byte(data)); got != want || err != nil {
					t.Errorf("%q gives %q, %v", data, got, err)
				}
			}
		}
	}
}

func TestJoinedFiles(t *testing.T) {
	if got, err := Decode([]byte("\uFEFFa\r\n\uFEFFb\r\n\uFEFF\uFEFFc\r\n")); got != "a\nb\nc\n" || err != nil {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestWhatIsNotText(t *testing.T) {
	for name, c := range map[string]struct {
		data, reason string
		line         int
	}{
		"Latin-1":           {"\uFFFD\r\nb\xFCcher\r\n", "neither UTF-8 nor UTF-16", 2},
		"a stray NUL":       {"a.example\nb.example\x00\nc.example\n", "NUL", 2},
		"zeroed in a crash": {"a.example\n" + strings.Repeat("\x00", 4096), "NUL", 2},
		"UTF-32":            {"\xFF\xFE\x00\x00a\x00\x00\x00", "NUL", 1},
		"half a character":  {inUTF16("a\r\nb\r\nc", binary.LittleEndian) + "d", "cut short", 3},
		"half a pair":       {"\xFF\xFE\x3D\xD8a\x00", "damaged", 1},
	} {
		_, err := Decode([]byte(c.data))
		if got, ok := errors.AsType[*Error](err); !ok || got.Line != c.line || !strings.Contains(got.Reason, c.reason) {
			t.Errorf("%s: got %v, want line %d and %q", name, err, c.line, c.reason)
		}
	}
}

func TestCurlyQuote(t *testing.T) {
	for text, want := range map[string]rune{`"a" 'b'`: 0, "é “a”": '“', "a’": '’'} {
		if got, found := CurlyQuote(text); got != want || found != (want != 0) {
			t.Errorf("%s gives %q, %v", text, got, found)
		}
	}
}

func FuzzDecode(f *testing.F) {
	for _, seed := range []string{"a\r\n", "\uFEFFa", "\xFF\xFEa\x00\r\x00", "\x00a\x00\n", "\xFE\xFF\xD8\x3D"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if text, err := Decode(data); err == nil && (!utf8.ValidString(text) || strings.ContainsAny(text, "\r\x00") ||
			strings.Contains("\n"+text, "\n"+byteOrderMark)) {
			t.Errorf("%q is not clean", text)
		}
	})
}
