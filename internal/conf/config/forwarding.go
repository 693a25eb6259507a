package config

import "github.com/postern/postern/internal/conf/tomlfile"

// Forwarding is the [forwarding] section.
type Forwarding struct {
	tomlfile.Where
	Aliases tomlfile.List `toml:"aliases" doc:"The MTA's own alias tables. Postern reads them to tell which mail leaves the site."`
	Junk    ForwardedJunk `toml:"junk" enum:"hold,discard,send" default:"hold" doc:"What becomes of junk that an alias would send to another site."`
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
	Domain  string        `toml:"domain" default:"required" doc:"The domain of the rewritten senders. Its MX and its SPF record must name this server."`
	Secrets tomlfile.Path `toml:"secrets" default:"required" doc:"A file with one secret a line. The first secret signs new addresses, and all of them verify."`
}
