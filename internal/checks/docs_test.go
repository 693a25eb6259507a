package checks

import (
	"os"
	"regexp"
	"strings"
	"testing"
)

func readFile(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile("../../" + path)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func TestDocsShowTheExamplesAsTheyAre(t *testing.T) {
	docs := readFile(t, "docs/plugins.md")
	for _, path := range []string{"http-check/check.py", "http-check/postern.toml", "plugin/main.go", "plugin/postern.toml"} {
		if !strings.Contains(docs, readFile(t, "examples/"+path)) {
			t.Errorf("the docs differ from examples/%s", path)
		}
	}
}

func TestDocsSectionsLoad(t *testing.T) {
	sections := regexp.MustCompile(`(?m)^\[check\.\w+\]\n(.+\n)+`).FindAllString(readFile(t, "docs/plugins.md"), -1)
	if len(sections) == 0 {
		t.Fatal("the docs have no sections")
	}
	for _, section := range sections {
		if _, err := load(section, Deps{}); err != nil && !strings.Contains(section, `"subject"`) { // the Go example's own type
			t.Errorf("%s%v", section, err)
		}
	}
}
