package console

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"
)

// vital is the state of one thing that the policy depends on.
type vital struct {
	Name, Text string
	Failing    bool
}

func vitalOf(name, sound string, err error) vital {
	if err != nil {
		first, _, _ := strings.Cut(err.Error(), "\n")
		return vital{name, sentence(first), true}
	}
	return vital{name, sound, false}
}

// health is this host's own. It tells what the mail has met, and so asks no table or check.
func (v *visit) health() []vital {
	all := []vital{{Name: "State store", Text: "It answers."}} // or there would be no session
	if v.setup.History != nil {
		ctx, cancel := context.WithTimeout(v.ctx, 5*time.Second)
		defer cancel()
		bytes, err := v.setup.History.Size(ctx)
		all = append(all, vitalOf("History", "It answers, and takes "+size(bytes)+".", err))
	}
	for _, count := range v.Backlogs() {
		if count.Dropped > 0 {
			all = append(all, vital{"Writing to " + count.Name, fmt.Sprintf("Dropped since the start: %s. Waiting now: %d.", number(count.Dropped), count.Waiting), true})
		}
	}
	faults := v.setup.Lists.Faults()
	if len(faults) == 0 {
		all = append(all, vital{Name: "Lists and tables", Text: "All are current."})
	}
	for _, fault := range faults {
		all = append(all, vitalOf(fault.Source, "", fault.Err))
	}
	checks := v.setup.Services.Checks
	for _, name := range slices.Sorted(maps.Keys(checks)) {
		all = append(all, vitalOf("Check "+name, "It is not failing.", checks[name].Failing()))
	}
	return all
}
