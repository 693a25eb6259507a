package cli

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"time"
)

const healthTimeout = 5 * time.Second

// healthCommand reads no policy: a daemon is still healthy on its last good one while the file has a mistake.
type healthCommand struct {
	Address string `arg:"" optional:"" name:"host:port" default:"127.0.0.1:10045" help:"Where the daemon's [metrics] section listens (default: ${default})."`
}

func (*healthCommand) Help() string {
	return "It asks for /readyz, so the policy needs a [metrics] section. It is the health check of the container image."
}

// Validate makes a mistake in the address a usage error.
func (c *healthCommand) Validate() error {
	host, _, err := net.SplitHostPort(c.Address)
	if err != nil || host == "" {
		return fmt.Errorf("%q is not an address such as 127.0.0.1:10045", c.Address)
	}
	return nil
}

func (c *healthCommand) Run(env *environment) error {
	ctx, cancel := context.WithTimeout(env.ctx, healthTimeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+c.Address+"/readyz", nil)
	if err != nil {
		return err
	}
	// A bare Transport goes through no proxy, and follows no redirect.
	response, err := (&http.Transport{DisableKeepAlives: true}).RoundTrip(request)
	if err != nil {
		return fmt.Errorf("no answer from %s: %w; either Postern is not running, or its policy has no [metrics] section "+
			"that listens there and allows this host", c.Address, err)
	}
	defer func() { _ = response.Body.Close() }()
	switch response.StatusCode {
	case http.StatusOK:
		_, err = fmt.Fprintln(env.stdout, "ready")
		return err
	case http.StatusServiceUnavailable:
		return errors.New("not ready: starting or draining")
	default:
		return fmt.Errorf("another program answers at %s: %s", c.Address, response.Status)
	}
}
