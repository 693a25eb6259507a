package postmaptest

import (
	"path/filepath"
	"testing"
)

func TestQueryTellsFoundFromAbsentAndFailed(t *testing.T) {
	postmap := New(t)
	path := filepath.Join(t.TempDir(), "patterns")
	WriteFile(t, path, "/^a(.)$/ got $1\n")
	for _, c := range []struct {
		table, key string
		want       Answer
	}{
		{"pcre:" + path, "ab", Answer{Value: "got b", Found: true}},
		{"pcre:" + path, "b", Answer{}},
		{"pcre:" + path + ".missing", "ab", Answer{Failed: true}},
	} {
		got := postmap.Query(c.table, c.key)
		c.want.Stderr = got.Stderr
		if got != c.want {
			t.Errorf("%s in %s: got %+v, want %+v", c.key, c.table, got, c.want)
		}
	}
}
