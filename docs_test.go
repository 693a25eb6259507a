package postern_test

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/observe/metrics"
)

// manual gives the text of each page, by its path.
func manual() map[string]string {
	pages := map[string]string{}
	for _, path := range append(must(filepath.Glob("docs/*.md")), must(filepath.Glob("*.md"))...) {
		pages[path] = string(must(os.ReadFile(path)))
	}
	return pages
}

var (
	tomlBlock = regexp.MustCompile("(?s)```toml\n(.*?)```")
	// What an example cannot bring: the operator's own files and plugins.
	operatorsOwn = regexp.MustCompile(`no such file or directory|does not exist|unknown check type "subject"`)
)

func TestEveryTOMLBlockLoads(t *testing.T) {
	for path, page := range manual() {
		for _, at := range tomlBlock.FindAllStringSubmatchIndex(page, -1) {
			// Blank lines in front make an error's line the page's.
			block := strings.Repeat("\n", strings.Count(page[:at[2]], "\n")) + page[at[2]:at[3]]
			s, err := setup.Parse(filepath.Join(t.TempDir(), filepath.Base(path)), []byte(block), setup.Options{})
			if err == nil {
				_ = s.Close()
				continue
			}
			for line := range strings.Lines(err.Error()) {
				if !operatorsOwn.MatchString(line) {
					t.Error(line)
				}
			}
		}
	}
}

func TestEveryMetricIsDocumented(t *testing.T) {
	var all strings.Builder
	for _, page := range manual() {
		all.WriteString(page)
	}
	for _, name := range metrics.Names() {
		if !strings.Contains(all.String(), name) {
			t.Errorf("no page has the metric %s", name)
		}
	}
}

func TestEveryLinkLeadsSomewhere(t *testing.T) {
	link, heading := regexp.MustCompile(`\]\(([^):#]*)(?:#([^)]*))?\)`), regexp.MustCompile(`(?m)^#+ (.*)`)
	pages := manual()
	for path, page := range pages {
		for _, found := range link.FindAllStringSubmatch(page, -1) {
			target := path
			if found[1] != "" {
				target = filepath.Join(filepath.Dir(path), found[1])
			}
			_, err := os.Stat(target)
			reached := err == nil && found[2] == ""
			for _, h := range heading.FindAllStringSubmatch(pages[target], -1) {
				words := regexp.MustCompile(`[^\w -]`).ReplaceAllString(strings.ToLower(h[1]), "")
				reached = reached || strings.ReplaceAll(words, " ", "-") == found[2]
			}
			if !reached {
				t.Errorf("%s: %s leads nowhere", path, found[0][1:])
			}
		}
	}
}

func TestEveryExampleLoads(t *testing.T) {
	loaded := 0
	must(0, filepath.WalkDir("examples", func(path string, _ fs.DirEntry, err error) error {
		// The plugin's policy needs the plugin, and its own test builds that.
		if err != nil || filepath.Ext(path) != ".toml" || filepath.Dir(path) == "examples/plugin" {
			return err
		}
		s, err := setup.Load(path, setup.Options{ReadOnly: true})
		if err != nil {
			t.Error(err)
			return nil
		}
		loaded++
		return s.Close()
	}))
	if loaded == 0 {
		t.Error("found no example")
	}
}
