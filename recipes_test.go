package postern_test

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/inspect/selftest"
)

// TestEveryLinkLeadsSomewhere finds a recipe that the page has and the folder lacks.
func TestEveryRecipePassesItsTestsAndIsOnThePage(t *testing.T) {
	page, recipes := manual()["docs/recipes.md"], must(filepath.Glob("examples/recipes/*.toml"))
	if len(recipes) == 0 {
		t.Fatal("found no recipe")
	}
	for _, path := range recipes {
		t.Run(filepath.Base(path), func(t *testing.T) {
			if !strings.Contains(page, "](../"+path+")") {
				t.Error("docs/recipes.md has no link to it")
			}
			s, err := setup.Load(path, setup.Options{ReadOnly: true})
			if err != nil {
				t.Fatal(err)
			}
			defer func() { _ = s.Close() }()
			report := selftest.Run(t.Context(), s)
			for _, problems := range [][]tomlfile.Problem{s.Warnings, report.Errors, report.Failures} {
				for _, problem := range problems {
					t.Error(problem)
				}
			}
			if len(s.Config.Tests) == 0 {
				t.Error("it has no [[test]]")
			}
		})
	}
}
