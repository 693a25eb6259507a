package message

import (
	"io"
	"math/bits"
	"slices"
	"strings"
)

// MaxLine is the most bytes in a line, less its CRLF (RFC 5322 section 2.1.1).
const MaxLine = 998

// Folded returns a copy with no line over limit bytes. The caller closes it.
func (m *Message) Folded(limit int) (*Message, error) {
	folded := &Message{Header: slices.Clone(m.Header), Body: NewSpool("")}
	for i, field := range m.Header {
		folded.Header[i] = field.Folded(limit)
	}
	if _, err := io.Copy(&lineFolder{to: folded.Body, limit: limit}, m.Body.Reader()); err != nil {
		_ = folded.Close()
		return nil, err
	}
	return folded, nil
}

// Folded returns the field with no line over limit bytes. It folds at a blank,
// which keeps the meaning, and adds one only to a word that is too long.
func (f Field) Folded(limit int) Field {
	if len(f.Name)+len(":")+len(f.Value) <= limit {
		return f
	}
	var b strings.Builder
	words := lineFolder{to: &b, limit: limit, column: len(f.Name) + len(":")}
	for rest := f.Value; rest != ""; {
		// A piece is a word with the blanks and folds in front of it.
		end := len(rest) - len(strings.TrimLeft(rest, blanks+crlf))
		if length := strings.IndexAny(rest[end:], blanks+crlf); length >= 0 {
			end += length
		} else {
			end = len(rest)
		}
		piece := rest[:end]
		if b.Len() > 0 && words.column+len(piece) > limit && !strings.ContainsAny(piece, crlf) && strings.Trim(piece, blanks) != "" {
			piece = crlf + piece
		}
		_, _ = io.WriteString(&words, piece) // a Builder takes every write
		rest = rest[end:]
	}
	return Field{Name: f.Name, Value: b.String()}
}

// lineFolder breaks a long line as Postfix does, with a space in front of the
// rest, but not within a UTF-8 character.
type lineFolder struct {
	to            io.Writer
	limit, column int
	out           []byte
}

func (f *lineFolder) Write(p []byte) (int, error) {
	f.out = f.out[:0]
	for _, c := range p {
		width := 1
		if c >= 0xc0 {
			width = bits.LeadingZeros8(^c)
		}
		switch {
		case c == '\n':
			f.column = -1
		case c == '\r' && f.column <= f.limit: // its LF may be next
		case f.column+width > f.limit:
			f.out, f.column = append(f.out, crlf+" "...), 1
		}
		f.out = append(f.out, c)
		f.column++
	}
	if _, err := f.to.Write(f.out); err != nil {
		return 0, err
	}
	return len(p), nil
}
