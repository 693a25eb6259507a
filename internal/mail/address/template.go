package address

import (
	"fmt"
	"regexp"
	"strings"
)

// Template makes a new address from an old one: "{local}+Junk@{domain}".
type Template struct{ local, domain string }

var placeholder = regexp.MustCompile(`\{[^}]*\}?|\}`)

// ParseTemplate reads a template, or a plain address that stands for itself.
func ParseTemplate(text string) (*Template, error) {
	if !strings.ContainsAny(text, "{}") {
		if literal := Parse(text); literal.Valid() && (text[0] == '"' || !strings.ContainsAny(literal.Local, "@ ,<>")) {
			return &Template{local: literal.Local, domain: literal.Domain}, nil
		}
	}
	at := strings.LastIndexByte(text, '@')
	if at < 0 {
		return nil, fmt.Errorf("%q is not an address: it has no @", text)
	}
	t := &Template{local: text[:at], domain: text[at+1:]}
	for _, name := range placeholder.FindAllString(text, -1) {
		if name != "{local}" && name != "{tag}" && name != "{domain}" {
			return nil, fmt.Errorf("%q: %s is not one of {local}, {tag} and {domain}", text, name)
		}
	}
	if strings.Contains(t.domain, "{local}") || strings.Contains(t.domain, "{tag}") {
		return nil, fmt.Errorf("%q would let any client choose the domain that mail goes to", text)
	}
	sample := t.Expand(Address{Local: "user", Domain: "example.org"}, "")
	if !sample.Valid() || strings.ContainsAny(sample.Local, `@ ,<>"`) {
		return nil, fmt.Errorf("%q does not give a valid address", text)
	}
	return t, nil
}

// Expand fills the template in from old, whose tag begins at one of delimiters.
func (t *Template) Expand(old Address, delimiters string) Address {
	local := old.Untagged(delimiters).Local
	fill := strings.NewReplacer("{local}", local, "{tag}", old.Local[len(local):], "{domain}", old.Domain)
	return Address{Local: fill.Replace(t.local), Domain: Domain(fill.Replace(t.domain))}
}
