package config

import (
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/mailauth/spf"
	"github.com/postern/postern/internal/outbound/report"
)

// Authentication is the sections about who a message is from.
type Authentication struct {
	SPF   spf.Config    `toml:"spf" doc:"SPF."`
	DMARC report.Config `toml:"dmarc" doc:"DMARC reports."`
	ARC   ARC           `toml:"arc" doc:"ARC."`
	Sign  []Sign        `toml:"sign" doc:"A DKIM key for trusted and local mail."`
}

// ARC is the [arc] section.
type ARC struct {
	TrustedSealers tomlfile.List `toml:"trusted_sealers" doc:"Forwarders whose recorded DMARC pass overrides a failure."`
}

// Sign is one [[sign]].
type Sign struct {
	tomlfile.Where
	Domain   string        `toml:"domain" doc:"It signs mail whose From is in this domain or below it."`
	Selector string        `toml:"selector" doc:"The name under which the key is published."`
	Key      tomlfile.Path `toml:"key" doc:"The private key, in a PEM file."`
}
