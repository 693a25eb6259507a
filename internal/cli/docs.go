package cli

import (
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/alecthomas/kong"

	"github.com/postern/postern/internal/host/daemon"
)

// docsCommand gives help that is read from the grammar, and so cannot go stale.
type docsCommand struct {
	Man        manCommand        `cmd:"" help:"Write the manual pages into a folder."`
	Completion completionCommand `cmd:"" help:"Print the script that makes a shell complete Postern's commands."`
	Complete   completeCommand   `cmd:"" hidden:"" help:"List what the last of some words could become."`
}

// programs returns the grammar of postern, and then those of the daemons.
func programs(parsed *kong.Context) []*kong.Node {
	all := []*kong.Node{parsed.Model.Node}
	for _, name := range []daemon.Name{daemon.Policyd, daemon.Milterd, daemon.Relayd} {
		all = append(all, kong.Must(&daemonCommand{}, kong.Name(string(name)), kong.Description(describe(name))).Model.Node)
	}
	return all
}

func subcommands(n *kong.Node) []*kong.Node {
	return slices.DeleteFunc(slices.Clone(n.Children), func(child *kong.Node) bool { return child.Hidden })
}

func takesValue(f *kong.Flag) bool { return !f.IsBool() && !f.IsCounter() }

type completionCommand struct {
	Shell string `arg:"" enum:"bash,zsh,fish" help:"bash, zsh or fish."`
}

func (c *completionCommand) Run(env *environment) error {
	_, err := io.WriteString(env.stdout, map[string]string{"bash": bashScript, "zsh": zshScript, "fish": fishScript}[c.Shell])
	return err
}

// Each script asks completeCommand, and offers file names when that has nothing.
const (
	bashScript = `# bash completion for Postern
_postern() {
	local word
	COMPREPLY=()
	while read -r word _; do
		COMPREPLY+=("$word")
	done < <(postern docs complete -- "${COMP_WORDS[@]:0:COMP_CWORD+1}" 2>/dev/null)
}
complete -o default -F _postern postern policyd milterd relayd
`
	zshScript = `#compdef postern policyd milterd relayd
local -a offers
offers=(${(f)"$(postern docs complete -- "${(@)words[1,CURRENT]}" 2>/dev/null)"})
if (( $#offers )); then
	offers=("${(@)offers/$'\t'/:}")
	_describe postern offers
else
	compset -P '--*='
	_files
fi
`
	fishScript = `# fish completion for Postern
function __postern_offers
	set -l word (commandline --current-token --cut-at-cursor)
	postern docs complete -- (commandline --current-process --tokenize --cut-at-cursor) "$word" 2>/dev/null
end
for program in postern policyd milterd relayd
	complete --command $program --condition '__postern_offers | string length --quiet' --no-files --arguments '(__postern_offers)'
end
`
)

type completeCommand struct {
	Words []string `arg:"" sep:"none" help:"The command line as far as the cursor."`
}

// Run prints an offer a line: the word, a tab, and what it means.
func (c *completeCommand) Run(env *environment, parsed *kong.Context) error {
	if len(c.Words) < 2 {
		return nil
	}
	all := programs(parsed)
	named := slices.IndexFunc(all, func(n *kong.Node) bool { return strings.HasSuffix("/"+c.Words[0], "/"+n.Name) })
	at := place{command: all[max(named, 0)]}
	last := len(c.Words) - 1
	for _, word := range c.Words[1:last] {
		at.pass(word)
	}
	for _, o := range at.offers(c.Words[last]) {
		if strings.HasPrefix(o.word, c.Words[last]) {
			fmt.Fprintf(env.stdout, "%s\t%s\n", o.word, o.help)
		}
	}
	return nil
}

// place is how far into the grammar some words have led.
type place struct {
	command   *kong.Node
	awaiting  *kong.Flag // whose value comes next
	arguments int
}

func (p *place) flags() []*kong.Flag { return slices.Concat(p.command.AllFlags(true)...) }

func (p *place) pass(word string) {
	switch {
	case word == "=": // bash splits --flag=value into three words
	case p.awaiting != nil:
		p.awaiting = nil
	case strings.HasPrefix(word, "-"):
		for _, f := range p.flags() {
			if takesValue(f) && (word == "--"+f.Name || word == "-"+string(f.Short)) {
				p.awaiting = f
			}
		}
	default:
		if i := slices.IndexFunc(p.command.Children, func(n *kong.Node) bool { return n.Name == word }); i >= 0 {
			p.command = p.command.Children[i]
		} else {
			p.arguments++
		}
	}
}

type offer struct{ word, help string }

func (p *place) offers(begun string) []offer {
	var offers []offer
	switch {
	case p.awaiting != nil:
		return choices(p.awaiting.Value)
	case strings.HasPrefix(begun, "-"):
		for _, f := range p.flags() {
			offers = append(offers, offer{"--" + f.Name, f.Help})
		}
	case p.arguments < len(p.command.Positional):
		return choices(p.command.Positional[p.arguments])
	default:
		for _, child := range subcommands(p.command) {
			offers = append(offers, offer{child.Name, child.Help})
		}
	}
	return offers
}

func choices(v *kong.Value) []offer {
	var offers []offer
	for _, choice := range v.EnumSlice() {
		if choice != "" {
			offers = append(offers, offer{word: choice})
		}
	}
	return offers
}
