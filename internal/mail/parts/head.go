package parts

import (
	"bytes"
	"slices"
	"strings"

	"github.com/postern/postern/internal/mail/message"
)

// maxReadings is the most values that one part may give for one thing, such as its name.
const maxReadings = 16

const inPieces = "it is one piece of a message that was sent in several"

// head is what a part's header says. Each list has every reading, since programs
// differ in which of two fields or parameters they take.
type head struct {
	types      []string   // in lower case; never empty
	encodings  []encoding // never empty
	boundaries []string
	charsets   []string
	names      []string // cleaned
	attached   bool     // by its disposition
}

func (h head) is(prefix string) bool {
	return slices.ContainsFunc(h.types, func(t string) bool { return strings.HasPrefix(t, prefix) })
}

func (h head) isMessage() bool { return h.is("message/rfc822") || h.is("message/global") }

// isAttachment is true for all but the message's own text.
func (h head) isAttachment() bool {
	return len(h.names) > 0 || h.attached || slices.ContainsFunc(h.types, func(t string) bool {
		return t != "text/plain" && t != "text/html" && !strings.HasPrefix(t, "multipart/")
	})
}

const (
	typeField        = "Content-Type"
	dispositionField = "Content-Disposition"
	encodingField    = "Content-Transfer-Encoding"
)

func isContentField(f message.Field) bool {
	return f.Is(typeField) || f.Is(dispositionField) || f.Is(encodingField)
}

func contentFields(header message.Header) (fields []message.Field) {
	for _, f := range header {
		if isContentField(f) {
			fields = append(fields, f)
		}
	}
	return fields
}

// splitHeader returns a part's Content- fields and its body. After a line that is no
// field, some programs start the body and others read on, so there may be two bodies.
func (s *scan) splitHeader(whole span) (fields []message.Field, bodies []span) {
	var wanted bool // the field above is one of those
	var size int
	for l := range s.lines(whole) {
		if len(l.text) == 0 {
			if len(bodies) == 0 || l.next < whole.size {
				bodies = append(bodies, whole.slice(l.next, whole.size))
			}
			return fields, bodies
		}
		name, value, isField := bytes.Cut(l.text, []byte(":"))
		isField = isField && !bytes.ContainsAny(bytes.TrimRight(name, blanks), blanks+`="`)
		last := len(fields) - 1
		switch {
		case l.text[0] == ' ', l.text[0] == '\t', wanted && !isField && strings.HasSuffix(fields[last].Value, ";") && bytes.Contains(name, []byte("=")):
			if wanted {
				fields[last].Value += string(l.text)
			}
		case isField:
			wanted = len(name) >= len(typeField) && isContentField(message.Field{Name: string(name)})
			if wanted {
				fields = append(fields, message.Field{Name: string(name), Value: string(value)})
			}
		case len(bodies) == 0 && (l.start > 0 || !bytes.HasPrefix(l.text, []byte("From "))):
			bodies, wanted = append(bodies, whole.slice(l.start, whole.size)), false
		default:
			wanted = false
		}
		if wanted {
			size += len(l.text) + foldCost
		}
		if !s.within(size, maxPartHeader, "bytes in one part's header") {
			break
		}
	}
	if len(bodies) == 0 {
		bodies = append(bodies, whole.slice(whole.size, whole.size))
	}
	return fields, bodies
}

// foldCost is added for each line, since joining lines copies the field.
const foldCost = 32

func (s *scan) readHead(fields []message.Field, inDigest bool) head {
	var h head
	var fileNames, otherNames []parameters
	for _, f := range fields {
		if !s.within(len(f.Value), maxPartHeader, "bytes in one part's header") || !s.countHeader(len(f.Value)) {
			break
		}
		value := f.Unfolded()
		if f.Is(encodingField) {
			h.encodings = appendNew(h.encodings, encodingOf(value))
			continue
		}
		all := readParameters(value)
		s.within(len(all), maxParameters, "parameters in one field")
		if !s.countHeader(all.size()) {
			break
		}
		if f.Is(dispositionField) {
			h.attached = h.attached || firstWord(value) == "attachment"
			fileNames = append(fileNames, all)
			continue
		}
		otherNames = append(otherNames, all)
		if kind := firstWord(value); strings.Contains(kind, "/") { // RFC 2045 5.2
			h.types = appendNew(h.types, kind)
		}
		for _, boundary := range all.values("boundary") {
			h.boundaries = appendNew(h.boundaries, strings.TrimRight(boundary.text, blanks))
		}
		for _, charset := range all.values("charset") {
			h.charsets = appendNew(h.charsets, strings.ToLower(firstWord(charset.text)))
		}
	}
	for _, all := range append(fileNames, otherNames...) {
		for _, name := range append(all.values("filename"), all.values("name")...) {
			h.addName(name)
		}
	}
	for _, list := range []*[]string{&h.types, &h.boundaries, &h.charsets, &h.names} {
		if !s.within(len(*list), maxReadings, "readings of one part's header") {
			*list = (*list)[:maxReadings]
		}
	}

	if len(h.types) == 0 && inDigest { // RFC 2046 5.1.5
		h.types = []string{"message/rfc822"}
	} else if len(h.types) == 0 {
		h.types = []string{"text/plain"}
	}
	if len(h.encodings) == 0 {
		h.encodings = []encoding{plain}
	}
	if h.is("message/partial") {
		s.truncate(inPieces)
	}
	return h
}

// countHeader reports whether there is room for more bytes of fields, or of their readings.
func (s *scan) countHeader(size int) bool {
	s.headerBytes += size
	return s.within(s.headerBytes, maxHeaders, "bytes in its parts' headers")
}

// addName decodes a name. RFC 2047 5 forbids encoded words here, but nearly all programs write and read them.
func (h *head) addName(v value) {
	if len(h.names) > maxReadings {
		return
	}
	for _, name := range savedAs(message.Field{Value: decodeRaw(v.text, h.charsets)}.Text()) {
		if !v.unlikely || extension(name) != "" {
			h.names = appendNew(h.names, name)
		}
	}
}

// firstWord is a field's value without its parameters, comments and quotes, in lower case.
func firstWord(value string) string {
	value, _, _ = strings.Cut(withoutComments(value), ";")
	if kind, subtype, isType := strings.Cut(value, "/"); isType {
		value = strings.TrimRight(kind, blanks) + "/" + strings.TrimLeft(subtype, blanks)
	}
	for word := range strings.FieldsFuncSeq(value, func(r rune) bool { return r <= ' ' || r == '"' || r == '\'' || r == ',' }) {
		return strings.ToLower(word)
	}
	return ""
}

// withoutComments follows RFC 5322 3.2.2.
func withoutComments(text string) string {
	if !strings.Contains(text, "(") {
		return text
	}
	var kept []byte
	for i, depth := 0, 0; i < len(text); i++ {
		switch c := text[i]; {
		case c == '(':
			depth++
		case depth == 0:
			kept = append(kept, c)
		case c == ')':
			depth--
		case c == '\\':
			i++
		}
	}
	return string(kept)
}
