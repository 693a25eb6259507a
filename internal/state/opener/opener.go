// Package opener turns the [state] section into a state.Store. It is the one
// package that links both drivers.
package opener

import (
	"errors"
	"strings"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/state"
	"github.com/postern/postern/internal/state/engine"
	"github.com/postern/postern/internal/state/redisconn"
	"github.com/postern/postern/internal/state/redisstore"
	"github.com/postern/postern/internal/state/sqlitestore"
)

const defaultURL = "sqlite:state.db"

// Config is an alias of [config.State].
type Config = config.State

// Options say how to open a store.
type Options struct {
	// Dir is the configuration file's folder.
	Dir string
	// ReadOnly gives a store that creates and changes nothing.
	ReadOnly bool
}

// Open makes no file and no connection until the store is used. If the URL is
// faulty, it adds a problem to p and returns Empty().
func Open(c config.State, o Options, p *tomlfile.Problems) state.Store {
	if c.URL == "" && !c.Has("url") {
		c.URL = defaultURL
	}
	b, err := backend(c.URL, o)
	switch {
	case err != nil:
		p.Addf(c.At("url"), "state.url: %v", err)
		return Empty()
	case o.ReadOnly:
		return engine.ReadOnly(b)
	}
	return engine.New(b)
}

// Empty returns a read-only store with nothing in it, for answers that must not
// depend on the day's traffic.
func Empty() state.Store { return engine.Empty() }

// backend never quotes the URL, which may hold a password.
func backend(url string, o Options) (engine.Backend, error) {
	path, isFile, err := config.SQLitePath(url, o.Dir)
	if isFile {
		return sqlitestore.New(path, o.ReadOnly), err
	}
	if !strings.HasPrefix(strings.ToLower(url), "redis") {
		return nil, errors.New("it must begin with sqlite:, redis://, rediss://, redis+sentinel:// or rediss+sentinel://")
	}
	client, err := redisconn.New(url, o.Dir)
	return redisstore.New(client), err
}
