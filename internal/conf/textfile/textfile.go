// Package textfile reads text as editors save it. Windows programs add a byte
// order mark, end lines with CRLF and may write UTF-16, with or without saying
// so. Decode turns all of these into UTF-8 with LF, and refuses what is not
// text, so that a damaged file is never taken for a short one.
package textfile

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"os"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

const byteOrderMark = "\uFEFF"

// Error says where a file stops being text.
type Error struct {
	Line   int
	Reason string
}

func (e *Error) Error() string { return fmt.Sprintf("line %d: %s", e.Line, e.Reason) }

// Decode returns data as UTF-8 with LF line ends. Its error is an *Error.
func Decode(data []byte) (string, error) {
	var text string
	if order := utf16Order(data); order == nil {
		text = string(data)
	} else if decoded, ok := fromUTF16(data, order); ok {
		text = decoded
	} else {
		return "", errorAfter(clean(decoded), "the UTF-16 text is damaged or cut short; save the file as UTF-8")
	}
	text = clean(text)
	if at := strings.IndexByte(text, 0); at >= 0 {
		return "", errorAfter(text[:at], "there is a NUL byte, so this is not a text file, or it is damaged")
	}
	if !utf8.ValidString(text) {
		return "", errorAfter(validPrefix(text), "the text is neither UTF-8 nor UTF-16; save the file as UTF-8")
	}
	return text, nil
}

// DecodeForeign is Decode for another program's file. A comment in Latin-1 is no
// reason to refuse what that program reads, so such bytes become U+FFFD.
func DecodeForeign(data []byte) (string, error) {
	text, err := Decode(data)
	if err != nil && utf16Order(data) == nil {
		return Decode(bytes.ToValidUTF8(data, []byte("\ufffd")))
	}
	return text, err
}

// ReadForeign reads a file with DecodeForeign.
func ReadForeign(path string) (string, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return "", err
	}
	text, err := DecodeForeign(data)
	if err != nil {
		return "", fmt.Errorf("%s: %w", path, err)
	}
	return text, nil
}

// CurlyQuote returns the first of the quotation marks that word processors and
// web pages put in the place of " and ', if s has one.
func CurlyQuote(s string) (quote rune, found bool) {
	at := strings.IndexAny(s, "“”„‟‘’‚‛«»")
	if at < 0 {
		return 0, false
	}
	quote, _ = utf8.DecodeRuneInString(s[at:])
	return quote, true
}

func clean(text string) string {
	text = strings.ReplaceAll(text, "\r\n", "\n")
	text = strings.ReplaceAll(text, "\r", "\n")
	// Files joined with cat have a mark where each one began, and a change of
	// encoding can put a second before the first.
	text = strings.TrimLeft(text, byteOrderMark)
	if !strings.Contains(text, byteOrderMark) {
		return text
	}
	var cleaned strings.Builder
	for line := range strings.Lines(text) {
		cleaned.WriteString(strings.TrimLeft(line, byteOrderMark))
	}
	return cleaned.String()
}

// utf16Order returns nil unless data is UTF-16. Without a byte order mark, it
// goes by the NUL that is one half of each ASCII character.
func utf16Order(data []byte) binary.ByteOrder {
	switch {
	case bytes.HasPrefix(data, []byte{0xFF, 0xFE}):
		return binary.LittleEndian
	case bytes.HasPrefix(data, []byte{0xFE, 0xFF}):
		return binary.BigEndian
	case bytes.IndexByte(data, 0) < 0:
		return nil
	}
	var little, big int
	for i := 0; i+1 < len(data); i += 2 {
		switch {
		case data[i] != 0 && data[i+1] == 0:
			little++
		case data[i] == 0 && data[i+1] != 0:
			big++
		}
	}
	// A stray NUL in UTF-8 must not turn the whole file into ideographs.
	switch third := len(data) / 2 / 3; {
	case little > third && little > big:
		return binary.LittleEndian
	case big > third:
		return binary.BigEndian
	}
	return nil
}

// fromUTF16 returns the text up to the first fault, and whether that is all of it.
func fromUTF16(data []byte, order binary.ByteOrder) (string, bool) {
	var text strings.Builder
	text.Grow(len(data) / 2)
	for len(data) >= 2 {
		r, size := rune(order.Uint16(data)), 2
		if utf16.IsSurrogate(r) {
			if len(data) < 4 {
				break
			}
			r, size = utf16.DecodeRune(r, rune(order.Uint16(data[2:]))), 4
			if r == utf8.RuneError {
				break
			}
		}
		text.WriteRune(r)
		data = data[size:]
	}
	return text.String(), len(data) == 0
}

func validPrefix(text string) string {
	for at, r := range text {
		if r == utf8.RuneError && !strings.HasPrefix(text[at:], string(utf8.RuneError)) {
			return text[:at]
		}
	}
	return text
}

func errorAfter(good, reason string) error {
	return &Error{Line: 1 + strings.Count(good, "\n"), Reason: reason}
}
