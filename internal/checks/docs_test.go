package checks

import (
	"os"
	"reflect"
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

func TestDocsNameEveryKey(t *testing.T) {
	docs, sections := readFile(t, "docs/plugins.md"), Settings()
	sections["Every check"] = &Common{}
	for heading, settings := range sections {
		_, section, _ := strings.Cut(docs, "# "+heading+"\n")
		section, _, _ = strings.Cut(section, "\n##")
		for field := range reflect.TypeOf(settings).Elem().Fields() {
			if key := field.Tag.Get("toml"); key != "" && (!strings.Contains(section, "`"+key+"`") || field.Tag.Get("doc") == "") {
				t.Errorf("%s: the key %s is not documented", heading, key)
			}
		}
	}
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
