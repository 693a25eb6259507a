package config

import "github.com/postern/postern/internal/conf/tomlfile"

// Console is the [console] section.
type Console struct {
	tomlfile.Where
	Listen       tomlfile.List `toml:"listen" doc:"Where postern serve answers browsers; inet:127.0.0.1:10088 by default. Beyond loopback it needs cert_file or reverse_proxy."`
	Allow        tomlfile.List `toml:"allow" doc:"The networks that may connect. By default: anyone if there is a cert_file, and otherwise loopback and reverse_proxy."`
	CertFile     tomlfile.Path `toml:"cert_file" doc:"The console's certificate and its chain, in PEM. A renewed file is picked up."`
	KeyFile      tomlfile.Path `toml:"key_file" doc:"The certificate's private key, in PEM."`
	ReverseProxy tomlfile.List `toml:"reverse_proxy" doc:"The addresses of web servers in front of the console. Their X-Forwarded-For header is believed."`
	SocketMode   string        `toml:"socket_mode" doc:"The permissions of a unix socket for the console, in octal; 0660 by default."`
	SocketGroup  string        `toml:"socket_group" doc:"The group of a unix socket for the console; the daemon's own by default."`
	Queue        tomlfile.Path `toml:"queue" doc:"The socket of postern queue-helper, through which held mail is listed, released and deleted."`
}
