package relayd

import (
	"cmp"
	"errors"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/lists/table"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/net/listen"
)

const (
	defaultListen     = "inet:127.0.0.1:10025"
	defaultLineLength = 4096
	minLineLength     = 998 // what RFC 5321 §4.5.3.1.6 lets any sender use
	maxLineLength     = 1 << 20
	smtpPort          = 25
)

// Settings is a section that has been checked.
type Settings struct {
	Listen *listen.Spec
	config config.Relayd
}

// Compile checks c; hostname is the file's own. What is wrong goes to p. The
// caller must also ask Guard.
func Compile(c config.Relayd, hostname string, lists *table.Library, p *tomlfile.Problems) *Settings {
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
