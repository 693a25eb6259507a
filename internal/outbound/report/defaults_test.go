package report

import (
	"testing"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/lists/table"
	"github.com/postern/postern/internal/testkit/reference"
)

func TestDefaultsAreAsDocumented(t *testing.T) {
	var problems tomlfile.Problems
	used := Compile(config.DMARC{}, table.NewLibrary(table.Options{}, &problems), Deps{}, &problems)
	reference.Default(t, config.DMARC{}, "failure_limit", used.config.FailureLimit)
}
