package config

import "github.com/postern/postern/internal/conf/tomlfile"

// Events is the [events] section. Its zero value sends nothing.
type Events struct {
	tomlfile.Where
	File      tomlfile.Path `toml:"file" doc:"A file that gets each event as a line of JSON. Rotate it by renaming it, which needs no signal."`
	Stream    string        `toml:"stream" doc:"The key of a stream on the server of [redis]. Each event becomes an entry with the field \"event\"."`
	StreamMax int64         `toml:"stream_max" default:"100000" doc:"Roughly how many events the stream keeps."`
	Webhook   string        `toml:"webhook" secret:"true" doc:"A URL that gets a POST with a JSON array of up to 500 events. It must answer 2xx within 10 seconds."`
}

// Metrics is the [metrics] section.
type Metrics struct {
	tomlfile.Where
	Listen      tomlfile.List `toml:"listen" default:"inet:127.0.0.1:10045" doc:"Where 'postern serve' or policyd answers /metrics, /healthz and /readyz. If milterd runs by itself, it takes the next port, and relayd takes the one after that."`
	Allow       tomlfile.List `toml:"allow" default:"the loopback addresses" doc:"The networks that may read the metrics. You must set this to listen beyond loopback."`
	SocketMode  string        `toml:"socket_mode" default:"0660" doc:"The permissions of a unix socket, in octal."`
	SocketGroup string        `toml:"socket_group" default:"the daemon's group" doc:"The group of a unix socket, by name or number."`
}
