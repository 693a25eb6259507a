package events

import (
	"net/url"
	"os"

	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/state/redisconn"
)

// Config is the [events] section. Its zero value sends nothing.
type Config struct {
	tomlfile.Where
	File      tomlfile.Path `toml:"file" doc:"A file that gets each event as a line of JSON."`
	Stream    string        `toml:"stream" doc:"The key of a stream, on the server of [redis], that gets each event."`
	StreamMax int64         `toml:"stream_max" doc:"About how many events the stream keeps; 100000 by default."`
	Webhook   string        `toml:"webhook" doc:"A URL that gets events by POST, as JSON arrays."`
}

// Settings say where events go.
type Settings struct {
	targets [len(kinds)]target // nil where there is none
}

// Compile checks c, and opens nothing. redis is nil without a [redis] section.
func Compile(c Config, redis *redisconn.Client, p *tomlfile.Problems) *Settings {
	var s Settings
	if c.File != "" {
		if info, err := os.Stat(string(c.File)); err == nil && info.IsDir() {
			p.Addf(c.At("file"), "events.file %s is a folder", c.File)
		}
		s.targets[fileKind] = file(c.File)
	}
	if !c.Has("stream_max") {
		c.StreamMax = 100_000
	}
	switch {
	case c.StreamMax < 1:
		p.Addf(c.At("stream_max"), "events.stream_max must be at least 1")
	case c.Stream != "" && redis == nil:
		p.Addf(c.At("stream"), "events.stream needs a [redis] section with a url")
	case c.Stream != "":
		s.targets[streamKind] = stream{redis, c.Stream, c.StreamMax}
	}
	if c.Webhook != "" {
		u, err := url.Parse(c.Webhook)
		if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" {
			// The text is not repeated, since it may hold a secret.
			p.Addf(c.At("webhook"), `events.webhook is not a URL such as "https://HOST/PATH"`)
		} else {
			s.targets[webhookKind] = newWebhook(u)
		}
	}
	return &s
}
