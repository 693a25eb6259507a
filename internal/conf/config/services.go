package config

import "github.com/postern/postern/internal/conf/tomlfile"

// Services is the sections about what Postern talks to.
type Services struct {
	DNS    DNS                       `toml:"dns" doc:"The DNS resolvers that Postern asks."`
	State  State                     `toml:"state" doc:"The state store, which keeps counters, greylisting, locks and caches."`
	Redis  Redis                     `toml:"redis" doc:"The Redis server for lists and tables that are written redis:KEY, and for events.stream."`
	Checks map[string]tomlfile.Table `toml:"check" doc:"A DNS list, scanner or other service that rules can ask. Rules read its result as check.NAME.hit and the like."`

	Submit  Submit   `toml:"submit" doc:"How Postern's own notices and reports reach the MTA."`
	Events  Events   `toml:"events" doc:"Where Postern sends its decisions and the outcomes of deliveries."`
	History *History `toml:"history" doc:"A record of each message, for 'postern why' and the console. It is kept only if the file has this section."`
	Metrics *Metrics `toml:"metrics" doc:"Prometheus metrics and health checks. They are served only if the file has this section."`
}

// DNS is the [dns] section. Its zero value gives the defaults.
type DNS struct {
	tomlfile.Where
	Servers tomlfile.List     `toml:"servers" default:"the ones in /etc/resolv.conf" doc:"Recursive resolvers, as IP or IP:PORT. The one that answered last is asked first."`
	Timeout tomlfile.Duration `toml:"timeout" default:"5s" doc:"How long one lookup may take, with all its retries."`
	Trusted tomlfile.List     `toml:"trusted" doc:"The addresses of resolvers whose DNSSEC validation counts for DANE. A resolver on loopback always counts."`
}

// State is the [state] section.
type State struct {
	tomlfile.Where
	URL string `toml:"url" secret:"true" default:"sqlite:state.db" doc:"Where the state is kept. Write sqlite:PATH, or a URL that starts with redis://, rediss:// or redis+sentinel://. A change takes a restart."`
}

// Redis is the [redis] section.
type Redis struct {
	tomlfile.Where
	URL string `toml:"url" secret:"true" doc:"The server's URL, which starts with redis://, rediss:// or redis+sentinel://. A change takes a restart."`
}

// History is the [history] section.
type History struct {
	tomlfile.Where
	URL      string            `toml:"url" secret:"true" default:"sqlite:history.db" doc:"Where the history is kept. Write sqlite:PATH, or a postgres:// URL, which several hosts can share. A change takes a restart."`
	Keep     tomlfile.Duration `toml:"keep" default:"30d" doc:"How long a message is remembered, which is an hour or more."`
	MaxSize  tomlfile.Size     `toml:"max_size" default:"2GB" doc:"How large the SQLite file may grow, which is 1MB or more. When the file is nearly full, the oldest messages go early. SQLite's -wal file takes about 20 MB more."`
	Subjects bool              `toml:"subjects" doc:"If true, each message's Subject is kept."`
	MTALog   string            `toml:"mta_log" doc:"The MTA's log file, or \"journal\". Postern reads there what became of each copy of a message. A change takes a restart."`
}
