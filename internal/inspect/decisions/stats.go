package decisions

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"slices"
	"strconv"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/inspect/page"
	"github.com/postern/postern/internal/policy/door"
)

// Stats counts each recipient's last word once.
type Stats struct {
	standings map[Standing]int
	verdicts  tally // by the rule that gave them
	matched   tally // other rules that applied
	shadow    tally
	seen      map[string]bool // every rule that any line names
	hasMilter bool
}

type tally map[ruleAction]int

type ruleAction struct{ rule, action string }

// NewStats returns Stats of no mail.
func NewStats() *Stats {
	return &Stats{standings: map[Standing]int{}, verdicts: tally{}, matched: tally{}, shadow: tally{}, seen: map[string]bool{}}
}

// Add counts a mail.
func (s *Stats) Add(m *Mail) {
	for _, d := range m.Lines {
		s.hasMilter = s.hasMilter || d.Door == "milterd"
		s.seen[d.Rule] = true
		for _, rule := range d.Matched {
			s.seen[rule] = true
		}
		for _, would := range d.Shadow {
			s.seen[would.Rule] = true
		}
	}
	for _, d := range m.LastWords() {
		standing := StandingOf(d)
		if s.standings[standing]++; standing == Final {
			s.count(d)
		}
	}
}

func (s *Stats) count(d *door.Decision) {
	verdict := ruleAction{d.Rule, d.Action}
	if d.Fault {
		verdict.action += " (fault)"
	}
	s.verdicts[verdict]++
	// A rerouted recipient may meet one rule several times.
	for i, rule := range d.Matched {
		if rule != d.Rule && slices.Index(d.Matched, rule) == i {
			s.matched[ruleAction{rule: rule}]++
		}
	}
	for i, would := range d.Shadow {
		if slices.Index(d.Shadow, would) == i {
			s.shadow[ruleAction{would.Rule, would.Action}]++
		}
	}
}

// Write prints the tables. The policy is needed only for its rules' names.
func (s *Stats) Write(w io.Writer, log *Log, policy *config.Config) error {
	p := page.New()
	p.Line("%s, %s", page.Count(s.standings[Final], "verdict"), log.Span())
	s.writeTally(p, "Verdicts", s.verdicts)
	s.writeTally(p, "Other rules that applied", s.matched)
	s.writeTally(p, "Shadow rules would have given", s.shadow)
	s.writeUnmatched(p, policy)
	s.writeUncounted(p)
	log.WriteGaps(p)
	return p.Print(w)
}

func (s *Stats) writeTally(p *page.Page, title string, t tally) {
	if len(t) > 0 {
		p.Section("%s", title)
	}
	total := s.standings[Final]
	for _, key := range slices.SortedFunc(maps.Keys(t), func(a, b ruleAction) int {
		return cmp.Or(cmp.Compare(t[b], t[a]), cmp.Compare(a.rule, b.rule), cmp.Compare(a.action, b.action))
	}) {
		count := fmt.Sprintf("%*d  %5.1f%%", len(strconv.Itoa(total)), t[key], 100*float64(t[key])/float64(total))
		p.Row("", count, key.rule, key.action)
	}
}

func (s *Stats) writeUnmatched(p *page.Page, policy *config.Config) {
	titled, labels := false, policy.Labels(door.BuiltInRules())
	for rule := range policy.AllRules {
		if s.seen[labels[rule]] {
			continue
		}
		if !titled {
			p.Section("Rules that never matched")
			titled = true
		}
		p.Row("", labels[rule], rule.Pos().String())
	}
}

func (s *Stats) writeUncounted(p *page.Page) {
	var lines []string
	add := func(standing Standing, text string) {
		if n := s.standings[standing]; n > 0 {
			lines = append(lines, page.Count(n, "recipient")+" "+text)
		}
	}
	add(SplitOff, "split off, and counted on coming again")
	add(Unfinished, "accepted at RCPT, for whom no message came")
	if !s.hasMilter {
		add(PassedOn, "passed on to milterd, whose log is not in the input")
	}
	p.List("Not counted", lines)
}
