package parts

import (
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"

	"github.com/postern/postern/internal/mail/message"
)

// maxName is four times what file systems allow. A longer name keeps its end, which has the extension.
const maxName = 1024

// decodeRaw reads a name that was written in a charset without saying which.
func decodeRaw(name string, charsets []string) string {
	switch {
	case strings.Contains(name, "\x1b$"), strings.Contains(name, "\x1b("):
		return message.ToUTF8("iso-2022-jp", []byte(name))
	case !utf8.ValidString(name) && len(charsets) > 0:
		return message.ToUTF8(charsets[0], []byte(name))
	}
	return name
}

// savedAs gives the names that a file would get on disk. There are two if the name
// has a NUL, at which some programs stop.
func savedAs(name string) []string {
	var names []string
	short, _, _ := strings.Cut(name, "\x00")
	for _, reading := range appendNew([]string{name}, short) {
		if cleaned := clean(reading); cleaned != "" {
			names = appendNew(names, cleaned)
		}
	}
	return names
}

// clean drops a name's path, the characters that make it look like another, and what
// Windows drops from its end.
func clean(name string) string {
	name = strings.Map(func(r rune) rune {
		if unicode.IsControl(r) || r > unicode.MaxASCII && unicode.Is(unicode.Bidi_Control, r) {
			return -1
		}
		return r
	}, message.ToUTF8("", []byte(name)))
	name = strings.TrimRightFunc(name, droppedAtEnd)
	const mainStream = "::$DATA" // to NTFS, the file itself
	if at := len(name) - len(mainStream); at > 0 && strings.EqualFold(name[at:], mainStream) {
		name = strings.TrimRightFunc(name[:at], droppedAtEnd)
	}
	name = strings.TrimSpace(name[strings.LastIndexAny(name, `/\`)+1:])
	if len(name) > maxName {
		name = strings.ToValidUTF8(name[len(name)-maxName:], "")
	}
	return strings.Clone(norm.NFC.String(name))
}

func droppedAtEnd(r rune) bool {
	return r == '.' || r == '/' || r == '\\' || unicode.IsSpace(r) || isInvisible(r)
}

func isInvisible(r rune) bool { return r > unicode.MaxASCII && unicode.Is(unicode.Cf, r) }

func extension(name string) string {
	dot := strings.LastIndexByte(name, '.')
	if dot < 0 {
		return ""
	}
	return Extension(name[dot+1:])
}

// Extension gives an extension its one spelling.
func Extension(text string) string {
	return strings.Map(func(r rune) rune {
		if isInvisible(r) {
			return -1
		}
		return unicode.ToLower(r)
	}, strings.TrimSpace(text))
}
