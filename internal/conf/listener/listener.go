// Package listener has the keys that the policy file's sections share if they
// open a socket. Package listen checks them.
package listener

import "github.com/postern/postern/internal/conf/tomlfile"

// Config is the keys that every section with a listener has.
type Config struct {
	tomlfile.Where
	Listen         tomlfile.List `toml:"listen" doc:"Where to listen: inet:HOST:PORT, unix:PATH, or a list of these."`
	Allow          tomlfile.List `toml:"allow" doc:"The networks that may connect over TCP; loopback by default, and required to listen beyond it."`
	ProxyFrom      tomlfile.List `toml:"proxy_from" doc:"Load balancers that must send a PROXY header; allow then judges the client that it names."`
	SocketMode     string        `toml:"socket_mode" doc:"The permissions of a unix socket, in octal; 0660 by default."`
	SocketGroup    string        `toml:"socket_group" doc:"The group of a unix socket, by name or number; the daemon's own by default."`
	MaxConnections int           `toml:"max_connections" doc:"How many connections are served at once before more are told to try later; 10000 by default."`
}

// On returns c with other addresses, for a section's second listener.
func (c Config) On(addresses tomlfile.List) Config {
	c.Listen = addresses
	return c
}
