package config

import "github.com/postern/postern/internal/conf/tomlfile"

// Forwarding is the [forwarding] section.
type Forwarding struct {
	tomlfile.Where
	Aliases tomlfile.List `toml:"aliases" doc:"The MTA's own alias tables, by which Postern tells what leaves the site."`
	Junk    ForwardedJunk `toml:"junk" enum:"hold,discard,send" doc:"What becomes of junk that would leave the site. Default: hold."`
}

// ForwardedJunk is a value of forwarding.junk.
type ForwardedJunk string

// The values of forwarding.junk.
const (
	HoldJunk    ForwardedJunk = "hold"
	DiscardJunk ForwardedJunk = "discard"
	SendJunk    ForwardedJunk = "send"
)

// SRS is the [srs] section.
type SRS struct {
	tomlfile.Where
	Domain  string        `toml:"domain" doc:"The domain of the new senders. Its MX and its SPF record must name this server."`
	Secrets tomlfile.Path `toml:"secrets" doc:"A file with one secret a line. The first signs, and all verify."`
}
