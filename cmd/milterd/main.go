// Command milterd is the milter, which gives each recipient of a message its own verdict.
package main

import (
	"os"

	"github.com/postern/postern/internal/cli"
	"github.com/postern/postern/internal/host/daemon"
)

func main() { os.Exit(cli.Daemon(daemon.Milterd)) }
