// Command policyd answers Postfix policy delegation and Exim ACLs.
package main

import (
	"os"

	"github.com/postern/postern/internal/cli"
	"github.com/postern/postern/internal/host/daemon"
)

func main() { os.Exit(cli.Daemon(daemon.Policyd)) }
