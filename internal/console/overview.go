package console

import (
	"slices"
	"time"

	"github.com/postern/postern/internal/observe/history"
	"github.com/postern/postern/internal/policy/door"
)

const busiestShown = 8

// period is a stretch of time that the overview can show.
type period struct {
	Name, Label string
	bars        int
	barHours    int // divides 24
}

func periods() []period {
	return []period{{"24h", "24 hours", 24, 1}, {"7d", "7 days", 28, 6}, {"30d", "30 days", 30, 24}}
}

// barStart is the start of the bar that holds t, by the clock of t's zone.
func (p period) barStart(t time.Time) time.Time {
	if p.barHours == 1 { // the hours that the history counts by
		return t.Truncate(time.Hour)
	}
	return time.Date(t.Year(), t.Month(), t.Day(), t.Hour()/p.barHours*p.barHours, 0, 0, 0, t.Location())
}

type overviewPage struct {
	Period                         period
	Periods                        []period
	Chart                          *chart // nil without a history
	Rules, Shadow, Senders, Logins []rank
	Health                         []vital
}

// Failing reports whether anything in Health is.
func (p overviewPage) Failing() bool {
	return slices.ContainsFunc(p.Health, func(v vital) bool { return v.Failing })
}

// rank is a row of a list of the busiest.
type rank struct {
	Name, Action, Link string
	Count, Percent     int64
}

func (v *visit) overviewPage() error {
	page := overviewPage{Periods: periods()}
	page.Period = page.Periods[max(0, slices.IndexFunc(page.Periods, func(p period) bool { return p.Name == v.field("period") }))]
	if v.user.SeesAll() {
		page.Health = v.health()
	}
	if v.setup.History != nil {
		err := v.count(&page)
		if err != nil { // and then the health is what the reader needs
			v.mistake = "The history cannot be read. " + v.describe(err)
		}
	}
	return v.render("overview", "Overview", page)
}

func (v *visit) count(page *overviewPage) error {
	now, p := v.now().In(v.zone), page.Period
	since := p.barStart(now.Add(-time.Duration((p.bars-1)*p.barHours) * time.Hour))
	counts, err := v.setup.History.Overview(v.ctx, since, now, v.scope())
	if err != nil {
		return err
	}
	page.Chart = newChart(counts.Hours, p, since)
	for i, total := range page.Chart.Totals {
		page.Chart.Totals[i].Link = v.searchURL("/", history.Query{Verdict: string(total.Action), Since: since})
	}
	page.Rules = ranked(counts.Rules, func(c history.RuleCount) rank { return rank{Name: c.Rule, Action: c.Action, Count: c.Count} })
	page.Shadow = ranked(counts.Shadow, func(c history.RuleCount) rank {
		return rank{Name: c.Rule, Action: door.Shadow{Action: c.Action}.Verb(), Count: c.Count}
	})
	linked := func(c history.Count) rank {
		if c.Name == "" {
			return rank{Name: "the null sender", Count: c.Count}
		}
		return rank{Name: c.Name, Count: c.Count, Link: v.searchURL("/", history.Query{Text: c.Name, Since: since})}
	}
	page.Senders, page.Logins = ranked(counts.Senders, linked), ranked(counts.Logins, linked)
	return nil
}

// ranked takes counts that have the busiest first.
func ranked[T any](counts []T, row func(T) rank) []rank {
	var rows []rank
	for i, count := range counts[:min(len(counts), busiestShown)] {
		rows = append(rows, row(count))
		rows[i].Percent = max(1, 100*rows[i].Count/max(1, rows[0].Count))
	}
	return rows
}
