package config

import "github.com/postern/postern/internal/conf/tomlfile"

// Console is the [console] section.
type Console struct {
	tomlfile.Where
	Listen       tomlfile.List `toml:"listen" default:"inet:127.0.0.1:10088" doc:"Where the console answers browsers. An address beyond loopback needs cert_file or reverse_proxy. A change takes a restart."`
	Allow        tomlfile.List `toml:"allow" doc:"The networks that may connect. Without this key, anyone may if there is a cert_file, and otherwise only loopback and reverse_proxy may. Behind a proxy, this is about the proxy and not the browser."`
	CertFile     tomlfile.Path `toml:"cert_file" doc:"The console's certificate and its chain, in PEM. A renewed file is picked up."`
	KeyFile      tomlfile.Path `toml:"key_file" doc:"The certificate's private key, in PEM."`
	ReverseProxy tomlfile.List `toml:"reverse_proxy" doc:"The addresses of the web servers in front of the console. Postern believes their X-Forwarded-For header."`
	SocketMode   string        `toml:"socket_mode" default:"0660" doc:"The permissions of a unix socket, in octal."`
	SocketGroup  string        `toml:"socket_group" default:"the daemon's group" doc:"The group of a unix socket, by name or number."`
	Queue        tomlfile.Path `toml:"queue" doc:"The socket of 'postern queue-helper', through which the console lists, releases and deletes held mail."`
}
