package postern_test

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

// The machines that run "make test" have every program, so nothing else there
// would notice a test that makes "make unit" need one.
func TestTestsGetTheirProgramsFromFind(t *testing.T) {
	byName := regexp.MustCompile(`(?:exec\.Command\(|(?:exec\.CommandContext|proctest\.Start)\([^,]+, )"([^"]+)"`)
	must(0, filepath.WalkDir(".", func(path string, _ fs.DirEntry, err error) error {
		if path == "e2e" || path == "bench" {
			return fs.SkipDir
		}
		if err != nil || !strings.HasSuffix(path, "_test.go") && (!within(path, "internal/testkit") || filepath.Ext(path) != ".go") {
			return err
		}
		for _, match := range byName.FindAllStringSubmatch(string(must(os.ReadFile(path))), -1) {
			if program := match[1]; program != "go" && program != "sh" {
				t.Errorf("%s runs %s by name; get its path from proctest.Find", path, program)
			}
		}
		return nil
	}))
}
