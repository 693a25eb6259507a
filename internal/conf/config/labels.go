package config

import (
	"cmp"
	"fmt"
	"slices"
)

// Labels gives each rule a name for the log that is not reserved and that no other
// rule has. That is its own, or for the second rule with a name, "name #2".
func (c *Config) Labels(reserved []string) map[*Rule]string {
	taken := map[string]bool{}
	for _, name := range reserved {
		taken[name] = true
	}
	rules := slices.SortedStableFunc(c.AllRules, func(a, b *Rule) int {
		return cmp.Or(cmp.Compare(includedFile(a), includedFile(b)), cmp.Compare(a.Pos().Line, b.Pos().Line))
	})
	labels := make(map[*Rule]string, len(rules))
	// A name that the file spells out comes before any that is made up here.
	for _, r := range rules {
		if !taken[r.Name] {
			labels[r], taken[r.Name] = r.Name, true
		}
	}
	last := map[string]int{}
	for _, r := range rules {
		for labels[r] == "" {
			last[r.Name] = max(last[r.Name], 1) + 1
			if label := fmt.Sprintf("%s #%d", r.Name, last[r.Name]); !taken[label] {
				labels[r], taken[label] = label, true
			}
		}
	}
	return labels
}

// includedFile is "" for the main file, which sorts first.
func includedFile(r *Rule) string {
	if !r.Pos().Included() {
		return ""
	}
	return r.Pos().File
}
