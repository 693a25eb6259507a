package submit

import (
	"testing"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/testkit/reference"
)

func TestDefaultsAreAsDocumented(t *testing.T) {
	used := Compile(config.Submit{}, "mx.example.org", "", &tomlfile.Problems{})
	reference.Default(t, config.Submit{}, "server", used.host+":"+used.port)
	reference.Default(t, config.Submit{}, "spool", used.dir)
}
