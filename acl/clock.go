package acl

import (
	"time"

	"github.com/postern/postern/internal/policy/condition"
)

func (all factTable) addClock() {
	weekdays := []string{"sun", "mon", "tue", "wed", "thu", "fri", "sat"}
	why := func(t *trial) string { return t.clock().Format("Mon 15:04 MST") }
	all.add("time.hour", fact{why: why, Fact: condition.Fact[*trial]{
		Number: func(t *trial) float64 { return float64(t.clock().Hour()) },
	}})
	all.add("time.weekday", fact{why: why, Fact: condition.Fact[*trial]{
		Text:    func(t *trial) string { return weekdays[t.clock().Weekday()] },
		Literal: condition.OneOf(weekdays...),
	}})
	// These sort as time passes, so < and > compare them.
	for name, layout := range map[string]string{"time.clock": time.TimeOnly, "time.date": time.DateOnly} {
		all.add(name, fact{why: why, Fact: condition.Fact[*trial]{Text: func(t *trial) string { return t.clock().Format(layout) }}})
	}
}

// clock stands still for a message. Otherwise a rule that let a recipient pass
// at RCPT could refuse it after the data.
func (f *facts) clock() time.Time {
	return once(&f.time, func() time.Time {
		at := f.envelope.Time
		if at.IsZero() {
			at = f.now()
		}
		return at.In(f.policy.config.Zone())
	})
}
