package page

import (
	"strings"
	"testing"
)

func TestACellCannotLeaveItsPlace(t *testing.T) {
	p := New()
	p.Section("first %s", "\x1b[2J")
	p.Row("", "a\tb\nc", "\xff")
	p.Row("", "d", "")
	p.List("empty", nil)
	p.List("second", []string{"e\r"})
	var out strings.Builder
	if err := p.Print(&out); err != nil {
		t.Fatal(err)
	}
	if want := "first ?[2J\n  a b c  ?\n  d\n\nsecond\n  e\n"; out.String() != want {
		t.Errorf("got  %q\nwant %q", &out, want)
	}
}
