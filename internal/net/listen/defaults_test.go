package listen

import (
	"fmt"
	"testing"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/testkit/reference"
)

func TestDefaultsAreAsDocumented(t *testing.T) {
	reference.Default(t, config.Policyd{}, "max_connections", defaultMaxConnections)
	for _, section := range []any{config.Policyd{}, config.Metrics{}, config.Console{}} {
		reference.Default(t, section, "socket_mode", fmt.Sprintf("%#o", defaultSocketMode))
	}
}
