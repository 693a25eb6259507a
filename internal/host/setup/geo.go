package setup

import (
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/lists/geo"
	"github.com/postern/postern/internal/lists/source"
	"github.com/postern/postern/internal/policy/door"
)

func (s *Setup) loadGeo(dir string) {
	c := s.Config.Geo
	s.Services.Geo = map[string]door.Geo{}
	load := func(key string, path tomlfile.Path, kind source.Type) {
		if c.Has(key) {
			s.Services.Geo[key] = s.Lists.ValuesOf(kind, tomlfile.Entry{Text: string(path), Pos: c.At(key)})
		}
	}
	load("country", c.Country, geo.Countries(dir))
	load("asn", c.ASN, geo.Systems(dir))
}
