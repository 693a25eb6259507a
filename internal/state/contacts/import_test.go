package contacts

import (
	"slices"
	"strings"
	"testing"
	"unicode/utf8"
)

func FuzzRead(f *testing.F) {
	for _, seed := range []string{
		"# note\nAnn+x@example.org\t@Shop.Example BLOCK # why\n\nexample.org a@bücher.example allow",
		"a@example.org b.example block\na@example.org b.example allow\n", `"a,b"@example.org <c@example.net> allow`, "a b c", "\xff\xfea\x00",
	} {
		f.Add(seed)
	}
	book := Book{Delimiters: "+"}
	f.Fuzz(func(t *testing.T, text string) {
		entries, err := book.Read("file", []byte(text))
		if err != nil {
			if !strings.HasPrefix(err.Error(), "file:") {
				t.Errorf("the error does not name the file: %v", err)
			}
			return
		}
		seen := map[[2]string]bool{}
		for _, e := range entries {
			pair := [2]string{e.Owner, e.Sender}
			if seen[pair] || e.Owner == "" || e.Sender == "" || strings.ContainsAny(e.Owner+e.Sender, "\r\n\x00") || e.Opinion != Blocked && e.Opinion != Allowed {
				t.Errorf("it gives %+v", e)
			}
			seen[pair] = true
		}
		if !utf8.ValidString(text) || strings.ContainsAny(text, "\r\x00\uFEFF") {
			return
		}
		fromWindows, err := book.Read("file", []byte("\uFEFF"+strings.ReplaceAll(text, "\n", "\r\n")))
		if err != nil || !slices.Equal(fromWindows, entries) {
			t.Errorf("with a BOM and CRLF it gives %v, %v, and without them %v", fromWindows, err, entries)
		}
	})
}
