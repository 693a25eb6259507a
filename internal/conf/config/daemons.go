package config

import (
	"slices"

	"github.com/postern/postern/internal/conf/listener"
	"github.com/postern/postern/internal/conf/tomlfile"
)

// Policyd is the [policyd] section.
type Policyd struct {
	listener.Config
	Socketmap tomlfile.List `toml:"socketmap" doc:"Where policyd serves the lookup tables 'transport', 'sender_transport' and 'tls' to the MTA. The section's other keys apply to this listener too."`
}

// Milterd is the [milterd] section.
type Milterd struct {
	listener.Config
	LocalListen tomlfile.List `toml:"local_listen" doc:"Where milterd listens for Postfix's non_smtpd_milters, which get mail from the sendmail command. The section's other keys apply to this listener too."`
}

// Relayd is the [relayd] section.
type Relayd struct {
	listener.Config
	BannerHost    string    `toml:"banner_host" default:"the key 'hostname'" doc:"The name in relayd's greeting, and in its EHLO to remote servers."`
	MaxLineLength int       `toml:"max_line_length" default:"4096" doc:"The longest line that relayd passes on, in bytes and without the line's ending. It can be from 998 to 1048576."`
	RemotePort    uint16    `toml:"remote_port" default:"25" doc:"The port on which relayd connects to MX hosts."`
	Permanent     Permanent `toml:"permanent" enum:"defer,bounce" default:"defer" doc:"With \"defer\", relayd turns a remote server's 5xx into 451. With \"bounce\", it passes the 5xx on, and the MTA bounces the mail."`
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
