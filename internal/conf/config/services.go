package config

import "github.com/postern/postern/internal/conf/tomlfile"

// Services is the sections about what Postern talks to.
type Services struct {
	DNS    DNS                       `toml:"dns" doc:"The resolvers to ask."`
	State  State                     `toml:"state" doc:"Where counters, greylisting and caches are kept."`
	Redis  Redis                     `toml:"redis" doc:"The Redis server of redis: lists, lookup() and list_add."`
	Checks map[string]tomlfile.Table `toml:"check" doc:"A DNS list, scanner or other service that rules can ask."`

	Submit  Submit   `toml:"submit" doc:"How Postern's own notices and reports reach the MTA."`
	Events  Events   `toml:"events" doc:"Where decisions and delivery outcomes are sent."`
	History *History `toml:"history" doc:"A record of each message, for postern why and the console."`
	Metrics *Metrics `toml:"metrics" doc:"Where to serve Prometheus metrics and health checks."`
}

// DNS is the [dns] section. Its zero value gives the defaults.
type DNS struct {
	tomlfile.Where
	Servers tomlfile.List     `toml:"servers" doc:"Recursive resolvers, as IP or IP:PORT; by default those in /etc/resolv.conf."`
	Timeout tomlfile.Duration `toml:"timeout" doc:"How long one lookup may take, with its retries; 5s by default."`
	Trusted tomlfile.List     `toml:"trusted" doc:"The addresses of resolvers whose DNSSEC validation is believed for DANE, besides those on loopback."`
}

// State is the [state] section.
type State struct {
	tomlfile.Where
	URL string `toml:"url" doc:"Where counters, greylisting and caches are kept: sqlite:PATH (by default sqlite:state.db), redis://, rediss:// or redis+sentinel://."`
}

// Redis is the [redis] section.
type Redis struct {
	tomlfile.Where
	URL string `toml:"url" doc:"The Redis server behind redis: lists, lookup() and list_add: redis://, rediss:// or redis+sentinel://."`
}

// History is the [history] section.
type History struct {
	tomlfile.Where
	URL      string            `toml:"url" doc:"Where the history is kept: sqlite:PATH (by default sqlite:history.db), or postgres://, which several hosts can share."`
	Keep     tomlfile.Duration `toml:"keep" doc:"How long a message is remembered; 30d by default."`
	MaxSize  tomlfile.Size     `toml:"max_size" doc:"The largest that the SQLite file may grow, at the cost of its oldest messages; 2GB by default."`
	Subjects bool              `toml:"subjects" doc:"Keep each message's Subject."`
	MTALog   string            `toml:"mta_log" doc:"The MTA's log file, or journal. It adds what became of each copy."`
}
