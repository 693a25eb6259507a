// Package listener has the keys that the policy file's sections share if they
// open a socket. Package listen checks them.
package listener

import "github.com/postern/postern/internal/conf/tomlfile"

// Config is the keys that every section with a listener has.
type Config struct {
	tomlfile.Where
	Listen         tomlfile.List `toml:"listen" doc:"Where the daemon listens: inet:HOST:PORT, unix:PATH, or a list of these. A change takes a restart."`
	Allow          tomlfile.List `toml:"allow" default:"the loopback addresses" doc:"The networks that may connect over TCP. You must set this to listen beyond loopback."`
	ProxyFrom      tomlfile.List `toml:"proxy_from" doc:"The load balancers in front of the daemon, which must send a PROXY header of version 1 or 2. The key 'allow' then judges the host that the header names."`
	SocketMode     string        `toml:"socket_mode" default:"0660" doc:"The permissions of a unix socket, in octal. Nothing else guards such a socket."`
	SocketGroup    string        `toml:"socket_group" default:"the daemon's group" doc:"The group of a unix socket, by name or number."`
	MaxConnections int           `toml:"max_connections" default:"10000" doc:"How many connections are served at once. Further connections get a quick 4xx."`
}

// On returns c with other addresses, for a section's second listener.
func (c Config) On(addresses tomlfile.List) Config {
	c.Listen = addresses
	return c
}
