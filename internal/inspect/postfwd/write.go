package postfwd

import (
	"fmt"
	"io"
	"strconv"
	"strings"

	"github.com/postern/postern/internal/inspect/page"
	"github.com/postern/postern/internal/inspect/tomltext"
	"github.com/postern/postern/internal/mail/safetext"
)

// block is what one of postfwd's rules comes to at one stage.
type block struct {
	rule    *rule
	stage   stage // "" for an action that waits for all stages
	applies bool
	hidden  bool
	remarks []string
	rules   []output
}

// output is a [[rule]].
type output struct {
	name, action, reply string
	when                expr
	more                [2]string // a key of the action, and its value as TOML
	shadow              bool
}

// Write prints the policy as TOML. Each rule follows the one that it was made from.
func (p *Policy) Write(w io.Writer) error {
	var rules, read strings.Builder
	current := atRcpt
	for _, b := range p.blocks {
		if b.hidden {
			continue
		}
		if b.stage != current {
			current = b.stage
			rules.WriteString("\n" + current.heading())
		}
		rules.WriteString("\n" + b.comment())
		fmt.Fprintln(&read, b.remarks)
		for i, o := range b.rules {
			if i > 0 {
				rules.WriteString("\n")
			}
			rules.WriteString("[[rule]]\n" + o.String())
			fmt.Fprintln(&read, o.when, o.reply, o.more[1])
		}
	}
	_, err := io.WriteString(w, p.preface()+definitionsText(p.names.readBy(read.String()))+rules.String())
	return err
}

func (s stage) heading() string {
	if s == "" {
		return "# ---- These end the walk, so they come after the rules for every stage. ----\n"
	}
	return "# ---- What postfwd does at " + string(s) + ", beyond the rules above. ----\n"
}

func (p *Policy) preface() string {
	text := tomltext.Comment("Imported from " + p.path + ", for a Postfix that asks postfwd at RCPT. " +
		`Name this file under include in a policy that has your local_domains, [relay] and listeners, as "postern init" writes it.`)
	if len(p.Differences) > 0 {
		var lines []string
		for _, d := range p.Differences {
			lines = append(lines, strconv.Itoa(d.Pos.Line))
		}
		text += "#\n" + tomltext.Comment(fmt.Sprintf("%s could not be carried over exactly: see line %s of the original. Search this file for NOT EXACT.",
			page.Count(len(lines), "rule"), strings.Join(lines, ", ")))
	}
	for n := range noteCount {
		if p.notes[n] {
			text += "#\n" + tomltext.Comment(n.String())
		}
	}
	return text
}

func definitionsText(used []*definition) string {
	bySection := map[section]string{}
	for _, d := range used {
		switch {
		case d.section != conditions:
			bySection[d.section] += "\n[" + d.fact() + "]\n" + d.body
		case d.comment != "":
			bySection[conditions] += tomltext.Comment(d.comment)
			fallthrough
		default:
			bySection[conditions] += d.name + " = " + d.body + "\n"
		}
	}
	if bySection[conditions] != "" {
		bySection[conditions] = "\n[condition]\n" + bySection[conditions]
	}
	return bySection[checks] + bySection[conditions] + bySection[scores]
}

func (b *block) comment() string {
	var text strings.Builder
	for _, line := range b.rule.source {
		if line = strings.TrimRight(safetext.Line(strings.ReplaceAll(line, "\t", "    ")), " "); strings.HasPrefix(line, "#") {
			text.WriteString(line + "\n")
		} else if line != "" {
			text.WriteString("# | " + line + "\n")
		}
	}
	if len(b.rule.differences) > 0 {
		text.WriteString(tomltext.Comment(fmt.Sprintf("NOT EXACT (line %d): %s", b.rule.line, strings.Join(b.rule.differences, " "))))
	}
	if len(b.remarks) > 0 {
		text.WriteString(tomltext.Comment(strings.Join(b.remarks, " ")))
	}
	return text.String()
}

func (o output) String() string {
	rows := [][2]string{{"name", tomltext.Quote(o.name)}}
	var tests []expr
	selected := map[string]bool{}
	for _, part := range o.when.split("&&") {
		if s := part.selector; s != nil && !selected[s.key] {
			selected[s.key], rows = true, append(rows, [2]string{s.key, listText(s.entries)})
		} else {
			tests = append(tests, part)
		}
	}
	if when := and(tests...); !when.always() {
		rows = append(rows, [2]string{"when", conditionText(when)})
	}
	rows = append(rows, [2]string{"action", tomltext.Quote(o.action)})
	if o.more[0] != "" {
		rows = append(rows, o.more)
	}
	if o.reply != "" {
		rows = append(rows, [2]string{"reply", tomltext.Quote(o.reply)})
	}
	if o.shadow {
		rows = append(rows, [2]string{"shadow", "true"})
	}
	return aligned(rows)
}

// aligned writes keys and values with the equals signs in one column.
func aligned(rows [][2]string) string {
	width := 0
	for _, row := range rows {
		width = max(width, len(row[0]))
	}
	var text strings.Builder
	for _, row := range rows {
		fmt.Fprintf(&text, "%-*s = %s\n", width, row[0], row[1])
	}
	return text.String()
}

func conditionText(e expr) string {
	text := e.layout("  ")
	if strings.Contains(text, "\n") && e.joint != "" {
		text = "\n  " + text
	}
	return tomltext.Condition(text)
}

// listText spells texts alike for TOML and for a condition. One stands for itself.
func listText(texts []string) string {
	const longestLine = 82
	switch line := tomltext.InlineArray(texts); {
	case len(texts) == 1:
		return tomltext.Quote(texts[0])
	case len(line) <= longestLine:
		return line
	}
	return tomltext.Array(texts)
}
