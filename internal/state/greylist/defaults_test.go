package greylist

import (
	"testing"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/testkit/reference"
)

func TestDefaultsAreAsDocumented(t *testing.T) {
	used := Compile(nil, &tomlfile.Problems{})
	reference.Default(t, config.GreylistTimes{}, "delay", tomlfile.Duration(used.Delay))
	reference.Default(t, config.GreylistTimes{}, "retry_window", tomlfile.Duration(used.RetryWindow))
	reference.Default(t, config.GreylistTimes{}, "remember", tomlfile.Duration(used.Remember))
}
