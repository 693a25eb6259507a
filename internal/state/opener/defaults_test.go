package opener

import (
	"testing"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/testkit/reference"
)

func TestDefaultsAreAsDocumented(t *testing.T) {
	reference.Default(t, config.State{}, "url", defaultURL)
}
