package acl

import (
	"os"
	"strings"
	"testing"

	"github.com/postern/postern/internal/checks/configured"
)

func TestEveryFactIsDocumented(t *testing.T) {
	page, err := os.ReadFile("../docs/configuration.md")
	if err != nil {
		t.Fatal(err)
	}
	for name := range newFactTable(map[string]*configured.Check{"NAME": {}}).byName {
		if !strings.Contains(string(page), "`"+name+"`") {
			t.Errorf("docs/configuration.md lacks the fact %s", name)
		}
	}
}
