package authres

import (
	"strings"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/mailauth"
)

// Claims reports whether field is an Authentication-Results that a later filter
// could take for one by the server named id (RFC 8601 §5). It is as lenient as
// such filters are, so a malformed field can claim the name too.
func Claims(field message.Field, id string) bool {
	if !strings.EqualFold(strings.TrimSpace(field.Name), FieldName) {
		return false
	}
	id = address.Domain(id)
	for _, text := range []string{field.Unfolded(), field.Text()} {
		var joined string // for readers that drop a comment in mid-name
		words := split(strings.TrimLeft(text, "; \t"))[0]
		for _, w := range words[:min(len(words), maxNameParts)] {
			joined += w.text
			// Some filters write "name/queue-id".
			name, _, _ := strings.Cut(strings.TrimSpace(joined), "/")
			if address.Domain(name) == id {
				return true
			}
		}
	}
	return false
}

// maxNameParts bounds the work on a field of many words.
const maxNameParts = 16

// Parse returns the methods that a field's unfolded value reports, without their
// comments. It passes over what is not a method, such as the server's name.
func Parse(text string) []Method {
	var methods []Method
	for _, words := range split(text) {
		var pairs []Property
		for len(words) >= 3 && !words[0].equals && words[1].equals && !words[2].equals {
			pairs = append(pairs, Property{strings.ToLower(words[0].text), words[2].text})
			words = words[3:]
		}
		if len(pairs) > 0 {
			name, _, _ := strings.Cut(pairs[0].Name, "/") // a version may follow
			result := mailauth.Result(strings.ToLower(pairs[0].Value))
			methods = append(methods, Method{Name: name, Result: result, Properties: pairs[1:]})
		}
	}
	return methods
}

// Property returns the value of the first property called name, or "".
func (m Method) Property(name string) string {
	for _, p := range m.Properties {
		if p.Name == name {
			return p.Value
		}
	}
	return ""
}

// word is an unquoted word, or an equals sign.
type word struct {
	text   string
	equals bool
}

// split cuts text into clauses at semicolons, and those into words. It drops
// comments, and always returns at least one clause.
func split(text string) [][]word {
	var (
		clauses [][]word
		words   []word
		current []byte
		depth   int // of comments
		quoted  bool
	)
	endWord := func() {
		if len(current) > 0 {
			words, current = append(words, word{text: string(current)}), current[:0]
		}
	}
	for i := 0; i < len(text); i++ {
		switch c := text[i]; {
		case c == '\\' && i+1 < len(text) && (quoted || depth > 0):
			if i++; quoted {
				current = append(current, text[i])
			}
		case c == '"' && depth == 0:
			quoted = !quoted
		case quoted:
			current = append(current, c)
		case c == '(':
			endWord()
			depth++
		case depth > 0:
			if c == ')' {
				depth--
			}
		case c == ';':
			endWord()
			clauses, words = append(clauses, words), nil
		case c == '=' && (len(words) == 0 || !words[len(words)-1].equals): // a value may hold one
			endWord()
			words = append(words, word{"=", true})
		case c <= ' ':
			endWord()
		default:
			current = append(current, c)
		}
	}
	endWord()
	return append(clauses, words)
}
