package config

import "github.com/postern/postern/internal/conf/tomlfile"

// Events is the [events] section. Its zero value sends nothing.
type Events struct {
	tomlfile.Where
	File      tomlfile.Path `toml:"file" doc:"A file that gets each event as a line of JSON."`
	Stream    string        `toml:"stream" doc:"The key of a stream, on the server of [redis], that gets each event."`
	StreamMax int64         `toml:"stream_max" doc:"About how many events the stream keeps; 100000 by default."`
	Webhook   string        `toml:"webhook" doc:"A URL that gets events by POST, as JSON arrays."`
}

// Metrics is the [metrics] section.
type Metrics struct {
	tomlfile.Where
	Listen      tomlfile.List `toml:"listen" doc:"Where postern serve or policyd answers /metrics, /healthz and /readyz; inet:127.0.0.1:10045 by default. milterd on its own takes the next port, and relayd the one after."`
	Allow       tomlfile.List `toml:"allow" doc:"The networks that may read the metrics; loopback by default, and required to listen beyond it."`
	SocketMode  string        `toml:"socket_mode" doc:"The permissions of a unix socket for metrics, in octal; 0660 by default."`
	SocketGroup string        `toml:"socket_group" doc:"The group of a unix socket for metrics; the daemon's own by default."`
}
