package replay

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/postern/postern/internal/inspect/decisions"
	"github.com/postern/postern/internal/inspect/explain"
	"github.com/postern/postern/internal/inspect/page"
	"github.com/postern/postern/internal/policy/door"
)

// Report is what a replay has found. It counts recipients, but for Messages.
type Report struct {
	Messages, Recipients, Changed int
	Changes                       map[Change]*Group
	Undecided                     map[Undecided]int

	examples   int
	skipped    map[skip]*Group
	log        *decisions.Log // nil without one
	passedOn   int
	hasMilter  bool
	hasMailbox bool
}

// Change is one way in which verdicts differ.
type Change struct {
	Was, Now         door.Action
	WasRule, NowRule string
	// Assumed says that an undecided rule was on the way, and might do otherwise.
	Assumed bool
}

// Undecided is a rule that the input could not decide, and what it lacked.
type Undecided struct{ Rule, Lacks string }

// Group is the cases of one kind.
type Group struct {
	Count    int
	Examples []string
}

type skip struct{ noun, why string }

func newReport(examples int) *Report {
	return &Report{Changes: map[Change]*Group{}, Undecided: map[Undecided]int{}, skipped: map[skip]*Group{}, examples: examples}
}

func (r *Report) add(then *past, now *explain.Recipient, changed bool) {
	r.Recipients++
	for _, rule := range then.undecided {
		r.Undecided[rule]++
	}
	if !changed {
		return
	}
	r.Changed++
	example := fmt.Sprintf("%s  %s  %s  %s -> %s", then.Time.Format(time.DateTime), cmp.Or(then.QueueID, "-"),
		page.Peer(door.Peer{IP: then.Client}), page.Sender(then.Sender), then.Recipient)
	if len(now.To) > 0 {
		example += ", now to " + strings.Join(explain.Strings(now.To), ", ")
	}
	count(r.Changes, Change{door.Action(then.Action), now.Action, then.Rule, now.Rule, len(then.undecided) > 0}, example, r.examples)
}

func (r *Report) skip(noun, why, example string) {
	count(r.skipped, skip{noun, why}, example, r.examples)
}

func count[K comparable](groups map[K]*Group, key K, example string, examples int) {
	if groups[key] == nil {
		groups[key] = &Group{}
	}
	g := groups[key]
	if g.Count++; example != "" && (examples == 0 || len(g.Examples) < examples) {
		g.Examples = append(g.Examples, example)
	}
}

// Write prints the report, and ends on its sum.
func (r *Report) Write(w io.Writer) error {
	p := page.New()
	writeGroups(p, r.Changes, describeChange)
	r.writeUndecided(p)
	writeGroups(p, r.skipped, func(s skip, n int) string { return "Passed over " + page.Count(n, s.noun) + " " + s.why })
	if r.passedOn > 0 && !r.hasMilter {
		p.Section("Passed over %s that policyd passed on to milterd, whose log is not in the input", page.Count(r.passedOn, "recipient"))
	}
	if r.log != nil {
		r.log.WriteGaps(p)
	}
	if r.hasMailbox {
		p.Section("Saved mail counts as accepted, and is judged on today's DNS, lists and scanners.")
	}
	p.Section("%d of %s would change (%s).", r.Changed, page.Count(r.Recipients, "verdict"), page.Count(r.Messages, "message"))
	return p.Print(w)
}

func describeChange(c Change, n int) string {
	text := fmt.Sprintf("%s -> %s by rule %s", c.Was, c.Now, page.Quoted(c.NowRule))
	if c.WasRule != "" && c.WasRule != c.NowRule {
		text += " (was " + page.Quoted(c.WasRule) + ")"
	}
	text += ": " + page.Count(n, "recipient")
	if c.Assumed {
		text += ", if the undecided rules do as they did"
	}
	return text
}

// writeGroups puts the largest first.
func writeGroups[K comparable](p *page.Page, groups map[K]*Group, title func(K, int) string) {
	for _, key := range slices.SortedFunc(maps.Keys(groups), func(a, b K) int {
		return cmp.Or(cmp.Compare(groups[b].Count, groups[a].Count), cmp.Compare(title(a, 0), title(b, 0)))
	}) {
		g := groups[key]
		p.Section("%s", title(key, g.Count))
		for _, example := range g.Examples {
			p.Row("", example)
		}
		if more := g.Count - len(g.Examples); more > 0 && len(g.Examples) > 0 {
			p.Row("", fmt.Sprintf("and %d more; --examples 0 lists all", more))
		}
	}
}

func (r *Report) writeUndecided(p *page.Page) {
	if len(r.Undecided) > 0 {
		p.Section("Undecided rules, taken to do as they did at the time")
	}
	for _, u := range slices.SortedFunc(maps.Keys(r.Undecided), func(a, b Undecided) int {
		return cmp.Or(cmp.Compare(a.Rule, b.Rule), cmp.Compare(a.Lacks, b.Lacks))
	}) {
		p.Row("", u.Rule, "needs "+u.Lacks, page.Count(r.Undecided[u], "recipient"))
	}
}
