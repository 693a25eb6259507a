package config

import "github.com/postern/postern/internal/conf/tomlfile"

// Geo is the [geo] section.
type Geo struct {
	tomlfile.Where
	Country tomlfile.Path `toml:"country" doc:"The .mmdb file for client.country, such as GeoLite2-Country.mmdb."`
	ASN     tomlfile.Path `toml:"asn" doc:"The .mmdb file for client.asn, such as GeoLite2-ASN.mmdb."`
}
