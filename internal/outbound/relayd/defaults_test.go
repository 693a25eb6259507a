package relayd

import (
	"testing"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/testkit/reference"
)

func TestDefaultsAreAsDocumented(t *testing.T) {
	reference.Default(t, config.Relayd{}, "max_line_length", defaultLineLength)
	reference.Default(t, config.Relayd{}, "remote_port", smtpPort)
}
