package events

import (
	"net/url"
	"os"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/state/redisconn"
)

// Settings say where events go.
type Settings struct {
	targets [len(kinds)]target // nil where there is none
}

// Compile checks c, and opens nothing. redis is nil without a [redis] section.
func Compile(c config.Events, redis *redisconn.Client, p *tomlfile.Problems) *Settings {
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
