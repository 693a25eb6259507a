package tablefile

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestAFileSavedOnWindowsReadsTheSame(t *testing.T) {
	const text = "password = a#b $c \nquery = SELECT 1\n# why\n\n\tFROM t"
	for _, saved := range []string{text, "# f\xfcr Latin-1\r\n" + text, "\uFEFF" + strings.ReplaceAll(text, "\n", "\r\n") + "\r\n"} {
		f, err := Parse("table.cf", []byte(saved))
		if err != nil {
			t.Fatal(err)
		}
		if got := f.Text("password", "") + "|" + f.Text("query", ""); got != "a#b $c|SELECT 1\tFROM t" {
			t.Errorf("%q gives %q", saved, got)
		}
	}
}

func TestTheFileBehindADomainListIsFollowed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		path := filepath.Join(t.TempDir(), "hosted")
		d := &domainList{items: []string{"hash:" + path}}
		for _, text := range []string{"old.test OK\n", "old.test OK\nNew.test OK\n"} {
			if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
				t.Fatal(err)
			}
			time.Sleep(4 * time.Second)
			if got, err := d.has("new.test"); got != strings.Contains(text, "New") || err != nil {
				t.Errorf("with %q: got %v, %v", text, got, err)
			}
		}
	})
}

func FuzzTableFile(f *testing.F) {
	f.Add("query = '%u@%2.%1'\n  AND 100%%\nresult_format = %d %S\nexpansion_limit = 1", "ann@example.org")
	f.Fuzz(func(t *testing.T, text, key string) {
		file, err := Parse("table.cf", []byte(text))
		if err != nil || file.Has("domain") { // which would read any file of this machine
			return
		}
		query := file.Template("query", file.Text("query", ""))
		format := file.Format(query)
		admitted, _ := format.Admits(key)
		values, complete := query.Values(key)
		if admitted && !complete || len(values) != len(query.Pieces)-1 {
			t.Errorf("%q gives %q for %q", key, values, query.Pieces)
		}
		_, _ = format.Join(key, []string{key})
	})
}
