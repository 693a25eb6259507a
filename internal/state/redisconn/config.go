package redisconn

import (
	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/tomlfile"
)

// Open is New for the [redis] section. It returns nil if the section gives no
// URL, or a faulty one, which is added to p.
func Open(c config.Redis, dir string, p *tomlfile.Problems) *Client {
	if c.URL == "" && !c.Has("url") {
		return nil
	}
	client, err := New(c.URL, dir)
	if err != nil {
		p.Addf(c.At("url"), "redis.url: %v", err)
	}
	return client
}
