package main

import (
	"fmt"
	"time"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/empty"
	"github.com/google/go-containerregistry/pkg/v1/mutate"
)

func (r release) image(p program) (v1.Image, error) {
	layer, err := pack(r.files(p), r.created)
	if err != nil {
		return nil, err
	}
	created := v1.Time{Time: r.created}
	base, err := mutate.ConfigFile(empty.Image, &v1.ConfigFile{
		OS: p.platform.OS, Architecture: p.platform.Architecture, Created: created,
		RootFS: v1.RootFS{Type: "layers"}, Config: r.config(),
	})
	if err != nil {
		return nil, err
	}
	return mutate.Append(base, mutate.Addendum{Layer: layer, History: v1.History{Created: created, CreatedBy: "make image"}})
}

func (r release) config() v1.Config {
	return v1.Config{
		// Numbers, because Kubernetes's runAsNonRoot cannot judge a name.
		User:       fmt.Sprintf("%d:%[1]d", posternID),
		Entrypoint: []string{programPath},
		Cmd:        []string{"serve"},
		// The variable "container" is how podman and systemd tell a program where it runs. Docker sets none.
		Env:        []string{"PATH=/usr/bin", "container=oci"},
		WorkingDir: "/",
		Volumes:    map[string]struct{}{stateFolder: {}},
		Healthcheck: &v1.HealthConfig{
			Test:     []string{"CMD", programPath, "health"},
			Interval: 10 * time.Second, Timeout: 10 * time.Second, StartPeriod: time.Minute, Retries: 3,
		},
		Labels: map[string]string{
			"org.opencontainers.image.title":       "Postern",
			"org.opencontainers.image.description": "A policy host for Postfix, Exim and sendmail. Mount a folder with postern.toml at /etc/postern.",
			"org.opencontainers.image.source":      "https://github.com/postern/postern",
			"org.opencontainers.image.licenses":    "Apache-2.0",
			"org.opencontainers.image.version":     r.version,
			"org.opencontainers.image.created":     r.created.Format(time.RFC3339),
		},
	}
}
