package address

import (
	"strings"
	"testing"
)

func TestTemplate(t *testing.T) {
	old := Address{Local: "ann+lists", Domain: "example.org"}
	for text, want := range map[string]string{
		"{local}+Junk@{domain}":     "ann+Junk@example.org",
		"{local}{tag}@Old.{domain}": "ann+lists@old.example.org",
		`"a b"@example.net`:         "a b@example.net",
		"":                          "it has no @",
		"{user}@example.net":        "{user} is not one of",
		"{local@example.net":        "is not one of",
		"a@{local}.example":         "let any client choose the domain",
		"a@b.example, c@{domain}":   "does not give a valid address",
	} {
		template, err := ParseTemplate(text)
		if err != nil {
			if !strings.Contains(err.Error(), want) {
				t.Errorf("%q: got %v, want %q", text, err, want)
			}
		} else if got := template.Expand(old, "+"); got.Local+"@"+got.Domain != want {
			t.Errorf("%q: got %v, want %q", text, got, want)
		}
	}
}

func FuzzAddressTemplate(f *testing.F) {
	f.Add("{local}+Junk@{domain}", "ann+{domain}@other.example")
	f.Add(`"a@b"@example.net`, "")
	f.Fuzz(func(t *testing.T, text, local string) {
		template, err := ParseTemplate(text)
		if err != nil {
			return
		}
		usual := template.Expand(Address{Local: "user", Domain: "example.org"}, "+")
		if got := template.Expand(Address{Local: local, Domain: "example.org"}, "+"); !usual.Valid() || got.Domain != usual.Domain {
			t.Errorf("%q gives %q, and for the local part %q gives %q", text, usual, local, got)
		}
	})
}
