package setup

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/net/container"
)

// adviseMount tells one who has started the image without a policy what to do.
func adviseMount(path string, problems *tomlfile.Problems) {
	_, err := os.Stat(path)
	if errors.Is(err, fs.ErrNotExist) && filepath.IsAbs(path) && container.Inside() {
		problems.Addf(tomlfile.Pos{File: path}, "in a container, mount the folder that holds your policy, as in "+
			"--volume ./postern:%s:ro; docs/container.md has a policy to start from", filepath.Dir(path))
	}
}

// warnOfGateways only warns: with the host's network, the gateway is a router that may be meant.
func (s *Setup) warnOfGateways(warnings *tomlfile.Problems) {
	c, gateways := s.Config, container.Gateways()
	if len(gateways) == 0 {
		return
	}
	trusted, proxies := s.Lists.Networks(c.Relay.Networks), s.Lists.Networks(c.Proxy.Networks)
	for _, gateway := range gateways {
		if trusted.Contains(gateway) && !proxies.Contains(gateway) {
			warnings.Addf(c.Relay.At("networks"), "relay.networks holds %s, this container's gateway. Clients from outside can appear "+
				"under that address, which would make this an open relay; leave it out, or list it in proxy.networks", gateway)
		}
	}
}
