package message

import (
	"strings"

	"golang.org/x/text/unicode/norm"

	"github.com/postern/postern/internal/mail/safetext"
)

const (
	blanks = " \t"
	foldAt = 76 // RFC 2047 section 2, a little stricter than RFC 5322

	// Together these stay under the 998 bytes of RFC 5322 section 2.1.1.
	maxName = 76
	maxWord = 900
)

// Field is one header field.
type Field struct {
	Name string
	// Value is the raw bytes after the colon: the leading space is kept, folds
	// are CRLF, and there is no final CRLF.
	Value string
}

// Is reports whether the field has that name, in any case.
func (f Field) Is(name string) bool {
	own := strings.TrimRight(f.Name, blanks)
	// Equal lengths keep out the non-ASCII letters that fold to k and s.
	return len(own) == len(name) && strings.EqualFold(own, name)
}

var lineBreaks = strings.NewReplacer(crlf, "", "\n", "")

// Unfolded returns the value on one line, trimmed but not decoded.
func (f Field) Unfolded() string {
	value := f.Value
	if strings.Contains(value, "\n") {
		value = lineBreaks.Replace(value)
	}
	return strings.Trim(value, blanks)
}

// Text returns the value as a mail program shows it: unfolded, trimmed, with
// encoded words decoded and accents composed (NFC). It is valid UTF-8, but may hold
// any character.
func (f Field) Text() string {
	return norm.NFC.String(strings.Trim(decodeWords(f.Unfolded()), blanks))
}

// ValidName reports whether name can name a new field: 1 to 76 printable ASCII
// characters, with no space or colon (RFC 5322 section 2.2).
func ValidName(name string) bool {
	return name != "" && len(name) <= maxName && !strings.ContainsFunc(name, notInName)
}

func notInName(r rune) bool {
	return r <= ' ' || r > '~' || r == ':'
}

// NewField makes a folded field that reads as text, whatever text holds.
// Controls are replaced and runs of spaces become one. From the first word that
// is not ASCII, is too long for a line or looks like an encoded word, all the
// rest is encoded: encoding that word alone could hide an opening quote and so
// turn quoted text into syntax. A name that is not valid is mended.
func NewField(name, text string) Field {
	name = mendName(name)
	words := strings.FieldsFunc(safetext.Line(text), func(r rune) bool { return r == ' ' })
	for i, word := range words {
		if needsEncoding(word) {
			words = append(words[:i], encodeWords(strings.Join(words[i:], " "))...)
			break
		}
	}
	return Field{Name: name, Value: fold(len(name)+len(":"), words)}
}

func mendName(name string) string {
	if name == "" {
		return "X"
	}
	name = strings.Map(func(r rune) rune {
		if notInName(r) {
			return '-'
		}
		return r
	}, name)
	return name[:min(len(name), maxName)]
}

func needsEncoding(word string) bool {
	return len(word) > maxWord || strings.Contains(word, "=?") ||
		strings.ContainsFunc(word, func(r rune) bool { return r > '~' })
}

// fold joins words for a line that already holds column bytes. The first word
// stays beside the name, where simple readers look for it.
func fold(column int, words []string) string {
	if len(words) == 0 {
		return " "
	}
	var b strings.Builder
	for i, word := range words {
		if i > 0 && column+1+len(word) > foldAt {
			b.WriteString(crlf)
			column = 0
		}
		b.WriteByte(' ')
		b.WriteString(word)
		column += 1 + len(word)
	}
	return b.String()
}
