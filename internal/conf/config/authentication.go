package config

import "github.com/postern/postern/internal/conf/tomlfile"

// Authentication is the sections about who a message is from.
type Authentication struct {
	SPF   SPF    `toml:"spf" doc:"SPF."`
	DMARC DMARC  `toml:"dmarc" doc:"DMARC reports."`
	ARC   ARC    `toml:"arc" doc:"ARC."`
	Sign  []Sign `toml:"sign" doc:"A DKIM key for trusted and local mail."`
}

// SPF is the [spf] section. Its zero value gives the defaults.
type SPF struct {
	tomlfile.Where
	Guess  string `toml:"guess" doc:"The record that spf.guess assumes for a domain with none; by default v=spf1 a/24 mx/24 ptr ?all."`
	Header bool   `toml:"header" doc:"Add a Received-SPF header."`
}

// DMARC is the [dmarc] section. Its zero value reports nothing.
type DMARC struct {
	tomlfile.Where
	Aggregate     bool          `toml:"aggregate" doc:"Count DMARC results, for postern report dmarc to send."`
	Failure       bool          `toml:"failure" doc:"Send the header of a message that fails DMARC to a domain that asks for it."`
	FailureLimit  int64         `toml:"failure_limit" doc:"How many failures of one domain are reported in an hour; 10 by default, and ten times that for all."`
	FailureExcept tomlfile.List `toml:"failure_except" doc:"Domains about whose mail no failure report is sent."`
	OrgName       string        `toml:"org_name" doc:"Who the reports are from; by default the domain of email."`
	Email         string        `toml:"email" doc:"The address that reports come from."`
	HistoryFile   tomlfile.Path `toml:"history_file" doc:"A file that gets each result, for opendmarc-import."`
}

// Records reports whether anything needs each message's DMARC result.
func (c DMARC) Records() bool { return c.Sends() || c.HistoryFile != "" }

// Sends reports whether reports are mailed, and so must get past the relay gate.
func (c DMARC) Sends() bool { return c.Aggregate || c.Failure }

// ARC is the [arc] section.
type ARC struct {
	TrustedSealers tomlfile.List `toml:"trusted_sealers" doc:"Forwarders whose recorded DMARC pass overrides a failure."`
}

// Sign is one [[sign]].
type Sign struct {
	tomlfile.Where
	Domain   tomlfile.List `toml:"domain" doc:"It signs mail whose From is in one of these domains or below it; \"*\" stands for local_domains."`
	Selector string        `toml:"selector" doc:"The name under which the key is published, or setting.NAME."`
	Key      tomlfile.Path `toml:"key" doc:"The private key's file. The path may have {domain} and {selector}."`
	When     string        `toml:"when" doc:"It signs only if this condition holds."`
}

// EachLocalDomain is the entry of Sign.Domain that stands for local_domains.
const EachLocalDomain = "*"
