package outbound

import (
	"crypto/x509"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/mail/address"
)

// Config is the [outbound] section.
type Config struct {
	tomlfile.Where
	TLS             Mode            `toml:"tls" enum:"opportunistic,require-tls,verify,require-ocsp" doc:"The TLS mode for a domain that has no entry in domains."`
	Domains         map[string]Mode `toml:"domains" enum:"opportunistic,require-tls,verify,require-ocsp" doc:"The TLS mode by recipient domain, .domain or [address]; it overrides tls and MTA-STS either way."`
	CAFile          tomlfile.Path   `toml:"ca_file" doc:"A PEM file of roots that are trusted besides the system's."`
	MTASTS          bool            `toml:"mta_sts" doc:"Whether a domain's published MTA-STS policy raises its mode."`
	STSAllowPrivate bool            `toml:"mta_sts_allow_private" doc:"Whether MTA-STS policies may be fetched from private and loopback addresses."`
	STSPort         uint16          `toml:"mta_sts_port" doc:"The port from which MTA-STS policies are fetched; other than 443 only on a test network."`
}

// DefaultConfig returns the section as it is when the file says nothing.
func DefaultConfig() Config { return Config{TLS: Opportunistic, MTASTS: true, STSPort: 443} }

// Settings is a Config that has been checked, with its roots read.
type Settings struct {
	config    Config
	overrides map[string]Mode // by canonical spelling
	roots     *x509.CertPool  // nil: the system's
}

// Compile checks c. What is wrong goes to p.
func Compile(c Config, p *tomlfile.Problems) *Settings {
	s := &Settings{config: c, overrides: map[string]Mode{}}
	written := map[string]string{}
	for _, entry := range slices.Sorted(maps.Keys(c.Domains)) {
		key, ok := overrideKey(entry)
		if !ok {
			p.Addf(c.At("domains"), "outbound.domains: %q is not a domain, a .domain or an [address]", entry)
		} else if earlier, repeated := written[key]; repeated {
			p.Addf(c.At("domains"), "outbound.domains: %q and %q are the same", earlier, entry)
		} else {
			written[key], s.overrides[key] = entry, c.Domains[entry]
		}
	}
	if c.STSPort == 0 {
		p.Addf(c.At("mta_sts_port"), "outbound.mta_sts_port must be from 1 to 65535")
	}
	if c.CAFile != "" {
		s.roots = readRoots(c, p)
	}
	return s
}

func overrideKey(entry string) (string, bool) {
	if ip, ok := address.ParseIP(entry); ok {
		return "[" + ip.String() + "]", true
	}
	if parent, ok := strings.CutPrefix(entry, "."); ok {
		return "." + address.Domain(parent), address.ValidDomain(parent)
	}
	return address.Domain(entry), address.ValidDomain(entry)
}

func readRoots(c Config, p *tomlfile.Problems) *x509.CertPool {
	roots, err := x509.SystemCertPool()
	if err != nil {
		roots = x509.NewCertPool()
	}
	if pem, err := os.ReadFile(string(c.CAFile)); err != nil {
		p.Addf(c.At("ca_file"), "outbound.ca_file: %v", err)
	} else if !roots.AppendCertsFromPEM(pem) {
		p.Addf(c.At("ca_file"), "outbound.ca_file: %s holds no PEM certificate", c.CAFile)
	}
	return roots
}

// override finds the domain's own entry, or else its nearest .parent.
func (s *Settings) override(domain string) (entry string, found bool) {
	entry, _ = overrideKey(domain)
	for {
		if _, found := s.overrides[entry]; found {
			return entry, true
		}
		_, parent, more := strings.Cut(strings.TrimPrefix(entry, "."), ".")
		if !more {
			return "", false
		}
		entry = "." + parent
	}
}
