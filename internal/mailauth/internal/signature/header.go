package signature

import (
	"crypto/sha256"
	"strings"

	"github.com/postern/postern/internal/mail/message"
)

// Digest hashes the signed fields and then the signature's own, without the
// value of its b tag or a line end (§3.7).
func Digest(canon Canon, signed []message.Field, own message.Field) []byte {
	text := make([]byte, 0, 1024)
	for _, field := range signed {
		text = append(appendField(text, field, canon), crlf...)
	}
	own.Value = withoutData(own.Value)
	sum := sha256.Sum256(appendField(text, own, canon))
	return sum[:]
}

func withoutData(value string) string {
	specs := strings.Split(value, ";")
	for i, spec := range specs {
		if name, _, ok := strings.Cut(spec, "="); ok && trim(name) == "b" {
			specs[i] = name + "="
		}
	}
	return strings.Join(specs, ";")
}

// appendField writes a field in canonical form (§3.4.1, §3.4.2).
func appendField(text []byte, field message.Field, canon Canon) []byte {
	if canon == Simple {
		return append(append(append(text, field.Name...), ':'), field.Value...)
	}
	text = append(append(text, lowerName(field.Name)...), ':')
	value, space := trim(field.Value), false
	for i := range len(value) {
		switch c := value[i]; {
		case c == '\n' || c == '\r' && value[i+1] == '\n': // a fold; trim left no CR at the end
		case c == ' ' || c == '\t':
			space = true
		case space:
			text, space = append(text, ' ', c), false
		default:
			text = append(text, c)
		}
	}
	return text
}

func lowerName(name string) string { return strings.ToLower(trim(name)) }
