package cli

import (
	"cmp"
	"fmt"
	"regexp"
	"strings"
	"testing"

	"github.com/alecthomas/kong"

	"github.com/postern/postern/internal/host/daemon"
	"github.com/postern/postern/internal/testkit/reference"
)

// commandGuides has the guide to each command of postern, and so to its subcommands.
var commandGuides = map[string]string{
	"check":        "commands.md#check",
	"console":      "console.md",
	"contact":      "contacts.md",
	"dkim":         "signing.md",
	"docs":         "install.md",
	"explain":      "commands.md#explain",
	"health":       "container.md",
	"history":      "history.md",
	"import":       "migrating.md",
	"init":         "quickstart.md",
	"list":         "lists.md",
	"lock":         "accounts.md",
	"locks":        "accounts.md",
	"ocsp":         "outbound.md",
	"probe":        "quickstart.md",
	"queue-helper": "held-mail.md",
	"replay":       "commands.md#replay",
	"report":       "reports.md",
	"schema":       "configuration.md",
	"serve":        "operations.md",
	"srs":          "forwarding.md",
	"state":        "limits.md",
	"stats":        "commands.md#stats",
	"table":        "commands.md#table-query",
	"unlock":       "accounts.md",
	"why":          "history.md",
}

func TestReferenceHasEveryCommand(t *testing.T) {
	program := kong.Must(&postern{}, kong.Name("postern")).Model.Node
	c := reference.New(t, "## Commands")
	c.Table("Command", "What it does")
	for _, command := range subcommands(program) {
		c.Row(fmt.Sprintf("[`postern %s`](#postern-%[1]s)", command.Name), reference.Prose(command.Help))
	}
	for _, name := range []daemon.Name{daemon.Policyd, daemon.Milterd, daemon.Relayd} {
		c.Row(reference.Code(string(name)), describe(name)+" This program runs that one daemon.")
	}
	c.Say("The exit status is 0 on success, 1 on a failure, and 2 for a mistake in the arguments. Every command takes these flags:")
	listArguments(c, program)
	for _, command := range subcommands(program) {
		if commandGuides[command.Name] == "" {
			t.Errorf("postern %s needs a row in commandGuides", command.Name)
		}
		listCommands(c, command, commandGuides[command.Name])
	}
	c.Keep("../..")
}

func listCommands(c *reference.Chapter, command *kong.Node, guide string) {
	c.Say("### `%s`", command.FullPath())
	c.Say("%s", reference.Prose(strings.TrimSpace(command.Help+" "+command.Detail))+" "+reference.Guide(guide))
	if len(command.Positional) > 0 {
		c.Say("```\npostern %s\n```", command.Summary())
	}
	listArguments(c, command)
	for _, child := range subcommands(command) {
		listCommands(c, child, guide)
	}
}

// defaultInHelp is how a flag's help gives a default, since --help has no column for it.
var defaultInHelp = regexp.MustCompile(` \(default: ([^)]*)\)| Default: (.*)\.$`)

func listArguments(c *reference.Chapter, command *kong.Node) {
	if len(command.Positional)+len(command.Flags) == 0 {
		return
	}
	c.Table("Argument", "Default", "Meaning")
	row := func(name string, v *kong.Value) {
		usual := "none"
		switch inHelp := defaultInHelp.FindStringSubmatch(v.Help); {
		case v.Required:
			usual = "required"
		case v.Default != "":
			usual = reference.Code(v.Default)
		case inHelp != nil:
			usual = reference.Prose(inHelp[1] + inHelp[2])
		case v.IsBool():
			usual = "off"
		}
		for _, variable := range v.Tag.Envs {
			usual = reference.Code("$"+variable) + ", or else " + usual
		}
		c.Row(name, usual, reference.Prose(defaultInHelp.ReplaceAllString(v.Help, "")))
	}
	for _, argument := range command.Positional {
		row(reference.Code("<"+argument.Name+">"), argument)
	}
	for _, f := range command.Flags {
		if f.Hidden {
			continue
		}
		names := []string{"--" + f.Name}
		if takesValue(f) {
			names[0] += " " + cmp.Or(f.PlaceHolder, "VALUE")
		}
		if f.Short != 0 {
			names = append(names, "-"+string(f.Short))
		}
		row(reference.Code(names...), f.Value)
	}
}
