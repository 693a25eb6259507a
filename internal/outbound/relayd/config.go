package relayd

import (
	"cmp"
	"errors"

	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/lists/table"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/net/listen"
)

// Permanent says what becomes of a refusal that a retry will not cure.
type Permanent string

// The choices for relayd.permanent.
const (
	Defer  Permanent = "defer"
	Bounce Permanent = "bounce"
)

const (
	defaultListen     = "inet:127.0.0.1:10025"
	defaultLineLength = 4096
	minLineLength     = 998 // what RFC 5321 §4.5.3.1.6 lets any sender use
	maxLineLength     = 1 << 20
	smtpPort          = 25
)

// Config is the [relayd] section. Compile supplies the defaults.
type Config struct {
	listen.Config
	BannerHost    string    `toml:"banner_host" doc:"The name in relayd's banner and in its EHLO to remotes; hostname by default."`
	MaxLineLength int       `toml:"max_line_length" doc:"The longest line that is passed on, in bytes without its ending; 4096 by default."`
	RemotePort    uint16    `toml:"remote_port" doc:"The port on which MX hosts are tried; 25 by default."`
	Permanent     Permanent `toml:"permanent" enum:"defer,bounce" doc:"Whether a remote's 5xx is turned into 451, which is the default, or passed on."`
}

// Settings is a Config that has been checked.
type Settings struct {
	Listen *listen.Spec
	config Config
}

// Compile checks c; hostname is the file's own. What is wrong goes to p. The
// caller must also ask Guard.
func Compile(c Config, hostname string, lists *table.Library, p *tomlfile.Problems) *Settings {
	if c.Listen == nil {
		c.Listen = tomlfile.List{{Text: defaultListen, Pos: c.Pos()}}
	}
	name := cmp.Or(c.BannerHost, hostname)
	if !address.ValidDomain(name) {
		p.Addf(c.At("banner_host"), "relayd.banner_host must be a host name, not %q", name)
	}
	c.BannerHost = address.Domain(name)
	if !c.Has("max_line_length") {
		c.MaxLineLength = cmp.Or(c.MaxLineLength, defaultLineLength)
	}
	if c.MaxLineLength < minLineLength || c.MaxLineLength > maxLineLength {
		p.Addf(c.At("max_line_length"), "relayd.max_line_length must be from %d to %d", minLineLength, maxLineLength)
	}
	if c.Has("remote_port") && c.RemotePort == 0 {
		p.Addf(c.At("remote_port"), "relayd.remote_port must be from 1 to 65535")
	}
	c.RemotePort = cmp.Or(c.RemotePort, smtpPort)
	return &Settings{Listen: listen.Compile(c.Config, lists, p), config: c}
}

// Guard returns an error if these settings would make an open relay; proxies is
// proxy.networks. It is meant for table.Library.Guard.
func (s *Settings) Guard(v table.View, proxies *table.Networks) error {
	switch {
	case v.CoversFamily(s.Listen.Allow()):
		return errors.New("relayd.allow covers a whole address family, so anyone could relay")
	case v.Overlaps(s.Listen.Allow(), proxies):
		return errors.New("relayd.allow (loopback by default) overlaps proxy.networks, so anyone behind the proxy could relay")
	case v.CoversFamily(s.Listen.ProxyFrom()):
		return errors.New("relayd.proxy_from covers a whole address family, so anyone could claim an address in allow")
	}
	return nil
}
