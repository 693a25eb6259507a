package config

import (
	"strings"
	"time"
	_ "time/tzdata" // for machines that have no zoneinfo, such as small containers

	"github.com/postern/postern/internal/conf/tomlfile"
)

// Zone is the zone that timezone names, or else the machine's.
func (c *Config) Zone() *time.Location {
	if c.zone == nil {
		return time.Local
	}
	return c.zone
}

func (c *Config) loadZone(problems *tomlfile.Problems) {
	if !c.Has("timezone") {
		return
	}
	name := strings.TrimSpace(c.Timezone)
	zone, err := time.LoadLocation(name)
	if err != nil || name == "" {
		problems.Addf(c.At("timezone"), `timezone: %q is not a known zone; write one such as "Europe/Berlin" or "UTC"`, name)
	}
	c.zone = zone
}
