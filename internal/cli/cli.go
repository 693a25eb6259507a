// Package cli is Postern's command lines: postern with its subcommands, and the
// three daemons. Each subcommand is a struct of flags in a file of its own,
// whose Run method hands the work to another package.
package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime/debug"
	"strings"

	"github.com/alecthomas/kong"

	"github.com/postern/postern/check"
	"github.com/postern/postern/internal/mail/safetext"
)

// version is set by the linker in a release build.
var version string

// Version is the release, or what the go command knows of the source.
func Version() string {
	if version != "" {
		return version
	}
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, module := range append(info.Deps, &info.Main) {
			if module.Path == "github.com/postern/postern" && module.Version != "" {
				return module.Version
			}
		}
	}
	return "(devel)"
}

// common are the flags of every command.
type common struct {
	Config  string           `short:"c" default:"/etc/postern/postern.toml" env:"POSTERN_CONFIG" placeholder:"FILE" help:"The policy file (default: ${default})."`
	Version kong.VersionFlag `help:"Print the version."`
}

// environment is what a command runs in.
type environment struct {
	ctx            context.Context
	config         string
	plugins        []check.Type
	stdin          io.Reader
	stdout, stderr io.Writer
}

// Exit statuses.
const (
	exitFailed = 1
	exitUsage  = 2
)

// run parses the process's arguments into grammar, runs the command that they
// choose, and returns the exit status.
func run(name, description string, grammar any, flags *common, plugins []check.Type) int {
	parser := kong.Must(grammar, kong.Name(name), kong.Description(description),
		kong.Vars{"version": name + " " + Version()}, kong.ConfigureHelp(kong.HelpOptions{Compact: true}))
	command, err := parser.Parse(os.Args[1:])
	if err != nil {
		fmt.Fprintf(os.Stderr, "%s: %s\nRun \"%[1]s --help\" for usage.\n", name, safetext.Line(err.Error()))
		return exitUsage
	}
	env := &environment{context.Background(), flags.Config, plugins, os.Stdin, os.Stdout, os.Stderr}
	if err := command.Run(env); err != nil {
		if !errors.Is(err, errReported) {
			for line := range strings.SplitSeq(err.Error(), "\n") {
				fmt.Fprintln(os.Stderr, safetext.Line(line))
			}
		}
		return exitFailed
	}
	return 0
}

// errReported fails a command that has said why itself.
var errReported = errors.New("failed")
