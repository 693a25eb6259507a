package config

import (
	"slices"

	"github.com/postern/postern/internal/conf/listener"
	"github.com/postern/postern/internal/conf/tomlfile"
)

// Policyd is the [policyd] section.
type Policyd struct {
	listener.Config
	Socketmap tomlfile.List `toml:"socketmap" doc:"Where to serve the maps transport, sender_transport and tls."`
}

// Milterd is the [milterd] section.
type Milterd struct {
	listener.Config
	LocalListen tomlfile.List `toml:"local_listen" doc:"Where to listen for Postfix's non_smtpd_milters."`
}

// Relayd is the [relayd] section.
type Relayd struct {
	listener.Config
	BannerHost    string    `toml:"banner_host" doc:"The name in relayd's banner and in its EHLO to remotes; hostname by default."`
	MaxLineLength int       `toml:"max_line_length" doc:"The longest line that is passed on, in bytes without its ending; 4096 by default."`
	RemotePort    uint16    `toml:"remote_port" doc:"The port on which MX hosts are tried; 25 by default."`
	Permanent     Permanent `toml:"permanent" enum:"defer,bounce" doc:"Whether a remote's 5xx is turned into 451, which is the default, or passed on."`
}

// Permanent says what becomes of a refusal that a retry will not cure.
type Permanent string

// Bounce passes such a refusal on, where the default is to defer.
const Bounce Permanent = "bounce"

func listenByDefault(section *listener.Config, address string) {
	if !section.Has("listen") {
		section.Listen = tomlfile.List{{Text: address, Pos: section.Pos()}}
	}
}

// ListenerLists returns the lists that say who may connect to a daemon.
func (c *Config) ListenerLists() tomlfile.List {
	var lists tomlfile.List
	if c.Policyd != nil {
		lists = slices.Concat(lists, c.Policyd.Allow, c.Policyd.ProxyFrom)
	}
	if c.Milterd != nil {
		lists = slices.Concat(lists, c.Milterd.Allow, c.Milterd.ProxyFrom)
	}
	if c.Relayd != nil {
		lists = slices.Concat(lists, c.Relayd.Allow, c.Relayd.ProxyFrom)
	}
	if c.Metrics != nil {
		lists = slices.Concat(lists, c.Metrics.Allow)
	}
	if c.Console != nil {
		lists = slices.Concat(lists, c.Console.Allow, c.Console.ReverseProxy)
	}
	return lists
}
