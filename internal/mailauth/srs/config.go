package srs

import (
	"log/slog"
	"strings"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/mail/address"
)

// Compile reads the secrets. It returns nil without an [srs] section, or after a problem.
func Compile(c *config.SRS, log *slog.Logger, problems *tomlfile.Problems) *Rewriter {
	if c == nil {
		return nil
	}
	domain := address.Domain(strings.TrimSpace(c.Domain))
	if !address.ValidDomain(domain) {
		problems.Addf(c.At("domain"), `srs.domain must be a domain, as in "srs.example.org", and is %q`, c.Domain)
	}
	if c.Secrets == "" {
		problems.Addf(c.At("secrets"), "srs.secrets must name a file; postern srs keygen --out FILE makes one")
		return nil
	}
	secrets, err := readSecrets(string(c.Secrets))
	if err != nil {
		problems.Addf(c.At("secrets"), "srs.secrets: %v", err)
		return nil
	}
	return &Rewriter{Domain: domain, secrets: &secretFile{path: string(c.Secrets), log: log, good: secrets}}
}
