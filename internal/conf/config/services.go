package config

import (
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/net/resolver"
	"github.com/postern/postern/internal/observe/events"
	"github.com/postern/postern/internal/observe/metrics"
	"github.com/postern/postern/internal/outbound/submit"
	"github.com/postern/postern/internal/state/opener"
	"github.com/postern/postern/internal/state/redisconn"
)

// Services is the sections about what Postern talks to.
type Services struct {
	DNS    resolver.Config           `toml:"dns" doc:"The resolvers to ask."`
	State  opener.Config             `toml:"state" doc:"Where counters, greylisting and caches are kept."`
	Redis  redisconn.Config          `toml:"redis" doc:"The Redis server of redis: lists, lookup() and list_add."`
	Checks map[string]tomlfile.Table `toml:"check" doc:"A DNS list, scanner or other service that rules can ask."`

	Submit  submit.Config   `toml:"submit" doc:"How Postern's own notices and reports reach the MTA."`
	Events  events.Config   `toml:"events" doc:"Where decisions and delivery outcomes are sent."`
	Metrics *metrics.Config `toml:"metrics" doc:"Where to serve Prometheus metrics and health checks."`
}
