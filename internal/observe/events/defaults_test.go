package events

import (
	"testing"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/state/redisconn"
	"github.com/postern/postern/internal/testkit/reference"
)

func TestDefaultsAreAsDocumented(t *testing.T) {
	used := Compile(config.Events{Stream: "events"}, &redisconn.Client{}, &tomlfile.Problems{})
	reference.Default(t, config.Events{}, "stream_max", used.targets[streamKind].(stream).max)
}
