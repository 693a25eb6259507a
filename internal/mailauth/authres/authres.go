// Package authres writes and reads Authentication-Results (RFC 8601), the field
// in which a server tells later filters what it verified. Those filters believe
// a field that bears the server's name, so its text must not be steerable by a
// client, and a field that arrives bearing that name must be removed.
//
// go-msgauth's package of this name is not used: it fails on comments and lets
// line breaks into values.
package authres

import (
	"strings"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/mailauth"
)

// FieldName is the name of the header field.
const FieldName = "Authentication-Results"

// maxText keeps a line of a few values within RFC 5322's 998 characters.
const maxText = 254

// Method is one result in the field, such as "spf=pass smtp.helo=mx.example".
type Method struct {
	Name       string
	Result     mailauth.Result
	Properties []Property
	Comment    string
}

// Property says what a result is about. One without a value is not written.
type Property struct{ Name, Value string }

// NewMethod reports an outcome, with its reason when something went wrong.
func NewMethod(name string, outcome mailauth.Outcome, properties ...Property) Method {
	method := Method{Name: name, Result: outcome.Result, Properties: properties}
	if outcome.Result != mailauth.Pass && outcome.Result != mailauth.None {
		method.Comment = outcome.Reason
	}
	return method
}

// Field builds the field of the server named id, with a line for each method.
func Field(id string, methods ...Method) message.Field {
	var b strings.Builder
	b.WriteString(" " + value(address.Domain(id)))
	if len(methods) == 0 {
		b.WriteString("; none")
	}
	for _, m := range methods {
		b.WriteString(";\r\n\t" + m.Name + "=" + value(string(m.Result)))
		for _, p := range m.Properties {
			if p.Value != "" {
				b.WriteString(" " + p.Name + "=" + value(p.Value))
			}
		}
		if m.Comment != "" {
			b.WriteString("\r\n\t\t" + Comment(m.Comment))
		}
	}
	return message.Field{Name: FieldName, Value: b.String()}
}

// Comment makes any text a header comment.
func Comment(text string) string {
	return "(" + inert(text) + ")"
}

// Bare reports whether text can be a value as it is, with no quoting.
func Bare(text string) bool {
	local, domain, mailbox := strings.Cut(text, "@")
	return len(text) <= maxText && isToken(local) && (!mailbox || isToken(domain))
}

func isToken(text string) bool { // RFC 2045 §5.1
	return text != "" && !strings.ContainsFunc(text, func(r rune) bool {
		return r <= ' ' || r > '~' || strings.ContainsRune(`()<>@,;:\"/[]?=`, r)
	})
}

func value(text string) string {
	if Bare(text) {
		return text
	}
	return `"` + inert(text) + `"`
}

// inert replaces the field's punctuation rather than escaping it, because many
// filters just split at semicolons or search for "dmarc=pass".
func inert(text string) string {
	const punctuation, standIns = `();="\`, `[],:'/`
	return strings.Map(func(r rune) rune {
		if i := strings.IndexRune(punctuation, r); i >= 0 {
			return rune(standIns[i])
		}
		if r < ' ' || r > '~' {
			return '?'
		}
		return r
	}, text[:min(len(text), maxText)])
}
