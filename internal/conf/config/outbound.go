package config

import (
	"slices"

	"github.com/postern/postern/internal/conf/tomlfile"
)

// Outbound is the [outbound] section.
type Outbound struct {
	tomlfile.Where
	TLS             TLSMode            `toml:"tls" enum:"opportunistic,require-tls,verify,require-ocsp" doc:"The TLS mode for a domain that has no entry in 'domains'. The mode \"opportunistic\" uses TLS if it works, and \"require-tls\" insists on it. The mode \"verify\" also needs a valid certificate for the MX's name, and \"require-ocsp\" a good OCSP staple too."`
	Domains         map[string]TLSMode `toml:"domains" enum:"opportunistic,require-tls,verify,require-ocsp" doc:"The TLS mode for a recipient's domain, a .domain or an [address]. An entry overrides 'tls' and MTA-STS, even if it is weaker."`
	CAFile          tomlfile.Path      `toml:"ca_file" doc:"A PEM file of root certificates to trust as well as the system's. They count in relayd, and when MTA-STS policies are fetched."`
	MTASTS          bool               `toml:"mta_sts" doc:"If true, a domain's published MTA-STS policy raises its TLS mode."`
	STSAllowPrivate bool               `toml:"mta_sts_allow_private" doc:"If true, MTA-STS policies may be fetched from private and loopback addresses."`
	STSPort         uint16             `toml:"mta_sts_port" doc:"The port from which MTA-STS policies are fetched. Change it only on a test network."`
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
	Server string        `toml:"server" default:"127.0.0.1:25" doc:"The SMTP server that takes Postern's notices and reports, as HOST:PORT. It must relay for Postern. It sees a connection to any 127.x.y.z address come from 127.0.0.1."`
	Spool  tomlfile.Path `toml:"spool" default:"spool" doc:"The folder where this mail waits for the server. It is made when first needed, and the daemons' user must be able to write there."`
}
