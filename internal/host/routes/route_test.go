package routes

import (
	"strings"
	"testing"
)

func FuzzParseRoute(f *testing.F) {
	for _, seed := range []string{"lmtp:[127.0.0.1]:24", "lmtp:inet:a", "relay:a.example:587", "error:5.1.1 Gone", "smtp:a\n", ":"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		r, err := parseRoute(text)
		if err == nil && strings.ContainsAny(text, "\x00\r\n") {
			t.Errorf("%q is taken, but is not one line of text", text)
		}
		if r.plain && (usualPorts[r.protocol] == "" || strings.ContainsAny(text, " $/;")) {
			t.Errorf("%q is taken for a plain route: %+v", text, r)
		}
	})
}
