package history

import (
	"fmt"
	"testing"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/testkit/reference"
)

func TestDefaultsAreAsDocumented(t *testing.T) {
	reference.Default(t, config.History{}, "url", defaultURL)
	reference.Default(t, config.History{}, "keep", tomlfile.Duration(defaultKeep))
	reference.Default(t, config.History{}, "max_size", fmt.Sprintf("%gGB", float64(defaultMaxSize)/(1<<30)))
}
