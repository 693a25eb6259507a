package message

import (
	"regexp"
	"strings"

	"golang.org/x/text/unicode/norm"
)

var (
	// nameSyntax finds, in an address list, an encoded word, a quoted string (which
	// may never end) or an address in angle brackets.
	nameSyntax = regexp.MustCompile(encodedWord.String() + `|"(?:[^"\\]|\\.)*"?|<\s*(?:[^<>\s]*@[^<>\s]*\s*)?>`)
	// bareAddress finds an address without brackets, and the comment after it.
	bareAddress = regexp.MustCompile(`^(?:"[^"]*"|[^\s"(<@]+)@[^\s"(<]+\s*(?:\((.*)\))?$`)
)

// AuthorName returns the display name in From: decoded, in NFC, without quotes, and
// with single spaces. Unlike From, it makes do with any header, and gives all but
// the addresses. Otherwise a mistake made on purpose would hide a name from the
// rules that a mail program still shows. Several names are joined by commas.
func (h Header) AuthorName() string {
	var names []string
	for _, field := range h.All("From") {
		if name := displayName(field.Unfolded()); name != "" {
			names = append(names, name)
		}
	}
	return norm.NFC.String(strings.Join(names, ", "))
}

func displayName(value string) string {
	if old := bareAddress.FindStringSubmatch(value); old != nil {
		value = old[1] // jo@example.org (Jo Doe), RFC 5322 section 3.4
	}
	var name strings.Builder
	done := 0
	for _, at := range nameSyntax.FindAllStringIndex(value, -1) {
		before, part := value[done:at[0]], value[at[0]:at[1]]
		switch part[0] {
		case '<':
			before, part = strings.TrimRight(before, blanks), ""
		case '"':
			part, _, _ = cutQuoted(part + `"`)
		}
		name.WriteString(before + part)
		done = at[1]
	}
	words := strings.Fields(decodeWords(name.String() + value[done:]))
	return strings.Trim(strings.Join(words, " "), ", ")
}
