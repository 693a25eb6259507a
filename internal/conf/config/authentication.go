package config

import "github.com/postern/postern/internal/conf/tomlfile"

// Authentication is the sections about who a message is from.
type Authentication struct {
	SPF   SPF    `toml:"spf" doc:"Options for checking SPF."`
	DMARC DMARC  `toml:"dmarc" doc:"The DMARC reports that this server sends to other domains."`
	ARC   ARC    `toml:"arc" doc:"Options for checking ARC, with which a forwarder records what it found."`
	Sign  []Sign `toml:"sign" doc:"A DKIM key that signs trusted and local mail."`
}

// SPF is the [spf] section. Its zero value gives the defaults.
type SPF struct {
	tomlfile.Where
	Guess  string `toml:"guess" default:"v=spf1 a/24 mx/24 ptr ?all" doc:"The record that the fact spf.guess assumes for a domain that has none."`
	Header bool   `toml:"header" doc:"If true, Postern adds a Received-SPF header."`
}

// DMARC is the [dmarc] section. Its zero value reports nothing.
type DMARC struct {
	tomlfile.Where
	Aggregate     bool          `toml:"aggregate" doc:"If true, Postern counts DMARC results. The command 'postern report dmarc' sends them as aggregate reports."`
	Failure       bool          `toml:"failure" doc:"If true, Postern sends the header of a message that fails DMARC to a domain that asks for failure reports."`
	FailureLimit  int64         `toml:"failure_limit" default:"10" doc:"How many failures of one domain are reported in an hour, from 1 to 10000. The limit for all domains together is ten times as high."`
	FailureExcept tomlfile.List `toml:"failure_except" doc:"The domains about whose mail no failure report is sent."`
	OrgName       string        `toml:"org_name" default:"the domain of 'email'" doc:"The name of your organisation in the reports."`
	Email         string        `toml:"email" doc:"The From address of the reports. Both kinds of report need it, and it should pass DMARC itself."`
	HistoryFile   tomlfile.Path `toml:"history_file" doc:"A file that gets each result, in the format that OpenDMARC's opendmarc-import reads."`
}

// Records reports whether anything needs each message's DMARC result.
func (c DMARC) Records() bool { return c.Sends() || c.HistoryFile != "" }

// Sends reports whether reports are mailed, and so must get past the relay gate.
func (c DMARC) Sends() bool { return c.Aggregate || c.Failure }

// ARC is the [arc] section.
type ARC struct {
	TrustedSealers tomlfile.List `toml:"trusted_sealers" doc:"The domains of the forwarders that you trust. If one of them recorded a DMARC pass, that overrides a failure."`
}

// Sign is one [[sign]].
type Sign struct {
	tomlfile.Where
	Domain   tomlfile.List `toml:"domain" default:"required" doc:"The key signs mail whose From address is in one of these domains, or in a subdomain. The entry \"*\" stands for local_domains."`
	Selector string        `toml:"selector" default:"required" doc:"The name of the key, or \"setting.NAME\" to look the name up. The DNS record is at SELECTOR._domainkey.DOMAIN."`
	Key      tomlfile.Path `toml:"key" default:"required" doc:"The file of the private key. In the path, {selector} is the selector, and {domain} is the signing domain in lower case and in its xn-- form. Without {domain}, all the domains share one key."`
	When     string        `toml:"when" doc:"The key signs only if this condition holds. The condition cannot read facts about a recipient, because one signature serves all recipients."`
}

// EachLocalDomain is the entry of Sign.Domain that stands for local_domains.
const EachLocalDomain = "*"
