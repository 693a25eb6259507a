package setup_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/txtar"

	"github.com/postern/postern/internal/host/setup"
)

// TestMessages loads each policy in testdata/messages.txtar. A comment at the end
// of a line gives the exact message for that line: "#! " an error, "#? " a warning.
func TestMessages(t *testing.T) {
	archive, err := txtar.ParseFile("testdata/messages.txtar")
	if err != nil {
		t.Fatal(err)
	}
	t.Chdir(t.TempDir())
	for _, file := range archive.Files {
		if err := os.WriteFile(file.Name, file.Data, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	for _, file := range archive.Files {
		if filepath.Ext(file.Name) != ".toml" {
			continue
		}
		t.Run(file.Name, func(t *testing.T) {
			marker, got := "#! ", ""
			if s, err := setup.Load(file.Name, setup.Options{}); err != nil {
				got = err.Error() + "\n"
			} else {
				defer func() { _ = s.Close() }()
				marker = "#? "
				for _, warning := range s.Warnings {
					got += warning.String() + "\n"
				}
			}
			if want := marked(file, marker); got != want || want == "" {
				t.Errorf("got:\n%s\nwant:\n%s", got, want)
			}
		})
	}
}

func marked(file txtar.File, marker string) string {
	var messages strings.Builder
	for i, line := range strings.Split(string(file.Data), "\n") {
		for _, text := range strings.Split(line, marker)[1:] {
			fmt.Fprintf(&messages, "%s:%d: %s\n", file.Name, i+1, strings.TrimSpace(text))
		}
	}
	return messages.String()
}

func TestLoadingMakesNoFile(t *testing.T) {
	dir := t.TempDir()
	s, err := setup.Parse(filepath.Join(dir, "p.toml"), []byte(`rule = [{ action = "greylist" }]`), setup.Options{})
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = s.Close() }()
	if files, err := os.ReadDir(dir); err != nil || len(files) > 0 {
		t.Errorf("the folder holds %v (%v)", files, err)
	}
}

func TestReloadCannotMoveTheState(t *testing.T) {
	name := filepath.Join(t.TempDir(), "p.toml")
	first, err := setup.Parse(name, []byte(`state.url = "sqlite:a.db"`), setup.Options{})
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = first.Close() }()
	_, err = setup.Parse(name, []byte(`state.url = "sqlite:b.db"`), setup.Options{Previous: first})
	if want := name + ":1: state.url has changed, which takes a restart"; fmt.Sprint(err) != want {
		t.Errorf("got %v, want %s", err, want)
	}
}
