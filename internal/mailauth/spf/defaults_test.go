package spf

import (
	"testing"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/testkit/reference"
)

func TestDefaultsAreAsDocumented(t *testing.T) {
	reference.Default(t, config.SPF{}, "guess", defaultGuess)
}
