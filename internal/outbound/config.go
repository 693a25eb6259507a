package outbound

import (
	"crypto/x509"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/mail/address"
)

// Settings is a section that has been checked, with its roots read.
type Settings struct {
	config    config.Outbound
	overrides map[string]config.TLSMode // by canonical spelling
	roots     *x509.CertPool            // nil: the system's
}

// Compile checks c. What is wrong goes to p.
func Compile(c config.Outbound, p *tomlfile.Problems) *Settings {
	s := &Settings{config: c, overrides: map[string]config.TLSMode{}}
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

func readRoots(c config.Outbound, p *tomlfile.Problems) *x509.CertPool {
	roots, err := x509.SystemCertPool()
	if err != nil {
		roots = x509.NewCertPool()
	}
	pem, err := os.ReadFile(string(c.CAFile))
	if err != nil {
		p.Addf(c.At("ca_file"), "outbound.ca_file: %v", err)
		return roots
	}
	found := roots.AppendCertsFromPEM(pem)
	if !found {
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
