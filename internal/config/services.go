package config

import (
	"github.com/postern/postern/internal/redisconn"
	"github.com/postern/postern/internal/resolver"
	"github.com/postern/postern/internal/state/opener"
	"github.com/postern/postern/internal/tomlfile"
)

// Services is the sections about what Postern talks to.
type Services struct {
	DNS    resolver.Config           `toml:"dns" doc:"The resolvers to ask."`
	State  opener.Config             `toml:"state" doc:"Where counters, greylisting and caches are kept."`
	Redis  redisconn.Config          `toml:"redis" doc:"The Redis server of redis: lists, lookup() and list_add."`
	Checks map[string]tomlfile.Table `toml:"check" doc:"A DNS list, scanner or other service that rules can ask."`
}
