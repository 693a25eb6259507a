package cli

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/alecthomas/kong"
)

type manCommand struct {
	Folder string `arg:"" type:"path" help:"A folder such as /usr/local/share/man; the pages go into its man1 and man8."`
}

func (c *manCommand) Run(parsed *kong.Context) error {
	all := programs(parsed)
	for _, program := range all {
		path := filepath.Join(c.Folder, "man"+manSection(program), program.Name+"."+manSection(program))
		if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
			return err
		}
		if err := os.WriteFile(path, []byte(manPage(program, all)), 0o644); err != nil {
			return err
		}
	}
	return nil
}

// manSection is 1 for postern, and 8 for a daemon.
func manSection(program *kong.Node) string {
	if program.Leaf() {
		return "8"
	}
	return "1"
}

const manEnding = `.SH SIGNALS
These are for a running daemon, which logs one line of JSON for each decision to standard error.
.TP
.B SIGHUP
Read the policy file again, as also happens when it changes.
If it is faulty, the old policy stays in force.
.TP
.B SIGTERM
Finish the mail that is under way, and stop.
.SH EXIT STATUS
0 on success, 1 on failure, and 2 for a faulty command line.
.SH SEE ALSO
`

func manPage(program *kong.Node, all []*kong.Node) string {
	var page roff
	fmt.Fprintf(&page, ".TH %s %s \"\" \"Postern %s\"\n.nh\n.ad l\n", strings.ToUpper(program.Name), manSection(program), Version())
	page.section("NAME", program.Name+" - "+strings.TrimSuffix(program.Help, "."))
	page.section("SYNOPSIS", program.Name+program.Summary())
	page.section("DESCRIPTION", program.Help+" The manual is in share/doc/postern, under /usr or wherever Postern is installed.")
	page.WriteString(".SH OPTIONS\n")
	page.flags(program.Flags)
	if !program.Leaf() {
		page.WriteString(".SH COMMANDS\n")
	}
	for _, command := range program.Leaves(true) {
		page.command(program, command)
	}
	page.WriteString(manEnding)
	var others []string
	for _, other := range all {
		if other != program {
			others = append(others, fmt.Sprintf(`\fB%s\fR(%s)`, other.Name, manSection(other)))
		}
	}
	return page.String() + strings.Join(others, ", ") + "\n"
}

// roff is a page in the language of man(7).
type roff struct{ strings.Builder }

var roffEscapes = strings.NewReplacer(`\`, `\e`, `-`, `\-`, `"`, `\(dq`, `'`, `\(aq`, "…", "...")

// text writes one line. Its \& keeps a leading dot from being a request.
func (r *roff) text(s string) {
	if s = strings.Join(strings.Fields(s), " "); s != "" {
		r.WriteString(`\&` + roffEscapes.Replace(s) + "\n")
	}
}

func (r *roff) section(title, text string) {
	r.WriteString(".SH " + title + "\n")
	r.text(text)
}

func (r *roff) item(term, meaning string) {
	r.WriteString(".TP\n.B " + roffEscapes.Replace(term) + "\n")
	r.text(meaning)
}

func (r *roff) command(program, command *kong.Node) {
	r.WriteString(".SS " + roffEscapes.Replace(program.Name+" "+command.Summary()) + "\n")
	r.text(command.Help)
	for paragraph := range strings.SplitSeq(command.Detail, "\n\n") {
		if strings.TrimSpace(paragraph) != "" {
			r.WriteString(".PP\n")
			r.text(paragraph)
		}
	}
	for _, argument := range command.Positional {
		r.item(argument.Summary(), argument.Help)
	}
	for n := command; n != program; n = n.Parent {
		r.flags(n.Flags)
	}
}

func (r *roff) flags(flags []*kong.Flag) {
	for _, f := range flags {
		if f.Hidden {
			continue
		}
		meaning := f.Help
		if options := slices.DeleteFunc(f.EnumSlice(), func(s string) bool { return s == "" }); len(options) > 0 {
			meaning += " One of: " + strings.Join(options, ", ") + "."
		}
		for _, variable := range f.Envs {
			meaning += " Also read from $" + variable + "."
		}
		r.item(f.String(), meaning)
	}
}
