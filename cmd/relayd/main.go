// Command relayd hands outbound mail to the recipient's MX, under the domain's TLS policy.
package main

import (
	"os"

	"github.com/postern/postern/internal/cli"
	"github.com/postern/postern/internal/host/daemon"
)

func main() { os.Exit(cli.Daemon(daemon.Relayd)) }
