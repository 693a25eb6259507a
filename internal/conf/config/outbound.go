package config

import (
	"slices"

	"github.com/postern/postern/internal/conf/tomlfile"
)

// Outbound is the [outbound] section.
type Outbound struct {
	tomlfile.Where
	TLS             TLSMode            `toml:"tls" enum:"opportunistic,require-tls,verify,require-ocsp" doc:"The TLS mode for a domain that has no entry in domains."`
	Domains         map[string]TLSMode `toml:"domains" enum:"opportunistic,require-tls,verify,require-ocsp" doc:"The TLS mode by recipient domain, .domain or [address]; it overrides tls and MTA-STS either way."`
	CAFile          tomlfile.Path      `toml:"ca_file" doc:"A PEM file of roots that are trusted besides the system's."`
	MTASTS          bool               `toml:"mta_sts" doc:"Whether a domain's published MTA-STS policy raises its mode."`
	STSAllowPrivate bool               `toml:"mta_sts_allow_private" doc:"Whether MTA-STS policies may be fetched from private and loopback addresses."`
	STSPort         uint16             `toml:"mta_sts_port" doc:"The port from which MTA-STS policies are fetched; other than 443 only on a test network."`
}

// DefaultOutbound returns the section as it is when the file says nothing.
func DefaultOutbound() Outbound { return Outbound{TLS: Opportunistic, MTASTS: true, STSPort: 443} }

// TLSMode is how well a connection to an MX must be protected.
type TLSMode string

// Each mode asks all that the one before it does.
const (
	Opportunistic TLSMode = "opportunistic" // STARTTLS if it works
	RequireTLS    TLSMode = "require-tls"   // encrypted
	Verify        TLSMode = "verify"        // with a valid certificate for the MX's name
	RequireOCSP   TLSMode = "require-ocsp"  // and a good staple
)

// AtLeast reports whether m asks all that other does.
func (m TLSMode) AtLeast(other TLSMode) bool {
	order := []TLSMode{Opportunistic, RequireTLS, Verify, RequireOCSP}
	return slices.Index(order, m) >= slices.Index(order, other)
}

// Submit is the [submit] section. Its zero value gives the defaults.
type Submit struct {
	tomlfile.Where
	Server string        `toml:"server" doc:"The SMTP server that takes our notices and reports, as HOST:PORT; 127.0.0.1:25 by default."`
	Spool  tomlfile.Path `toml:"spool" doc:"The folder where they wait for it; by default spool, beside this file."`
}
