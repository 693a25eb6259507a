//go:build bench

package bench

import (
	"fmt"
	"io"
	"time"

	"golang.org/x/text/language"
	"golang.org/x/text/message"
)

// report gathers the figures, and prints them as the tables of docs/performance.md.
type report struct {
	comparisons []comparison
	bounds      []string // rows of the second table
}

// entrant is one side of a comparison.
type entrant struct {
	name string
	sample
	megabytes float64 // zero if it is not measured
}

type comparison struct {
	work         string
	ours, theirs entrant
	target       float64 // the least ratio; zero if there is none
}

func (c comparison) ratio() float64 { return c.ours.perSecond / c.theirs.perSecond }

func (r *report) compare(work string, target float64, ours, theirs entrant) {
	r.comparisons = append(r.comparisons, comparison{work, ours, theirs, target})
}

func (r *report) atMost(what string, value, most float64, unit string) {
	r.bound(what, fmt.Sprintf("%.3g %s", value, unit), fmt.Sprintf("%g %s", most, unit), value <= most)
}

// grew notes how much longer the second kind of work takes than the first.
func (r *report) grew(what string, first, second sample, most float64) {
	r.ratio(what, brief(first.each())+" and "+brief(second.each()), first.perSecond/second.perSecond, most)
}

func (r *report) ratio(what, figures string, ratio, most float64) {
	r.bound(what, fmt.Sprintf("%s: %.2f×", figures, ratio), fmt.Sprintf("%g×", most), ratio <= most)
}

func (r *report) bound(what, measured, most string, met bool) {
	r.bounds = append(r.bounds, fmt.Sprintf("| %-52s | %-28s | %-14s |", what, measured, marked(most, met)))
}

func (r *report) print(w io.Writer) {
	const row = "| %-32s | %-35s | %8s | %7s | %7s | %6s | %6s | %-13s |\n"
	if len(r.comparisons) > 0 {
		fmt.Fprintf(w, "\n"+row+"|---|---|--:|--:|--:|--:|--:|---|\n", "Work", "Server", "A second", "p50", "p99", "Memory", "Ratio", "Target")
	}
	line := func(work string, e entrant, ratio, target string) {
		held := ""
		if e.megabytes > 0 {
			held = fmt.Sprintf("%.0f MB", e.megabytes)
		}
		fmt.Fprintf(w, row, work, e.name, grouped(e.perSecond), brief(e.p50), brief(e.p99), held, ratio, target)
	}
	for _, c := range r.comparisons {
		target := ""
		if c.target > 0 {
			target = marked(times(c.target), c.ratio() >= c.target)
		}
		line(c.work, c.ours, times(c.ratio()), target)
		line("", c.theirs, "", "")
	}
	if len(r.bounds) > 0 {
		fmt.Fprintf(w, "\n| %-52s | %-28s | %-14s |\n|---|---|---|\n", "Work", "Measured", "At most")
	}
	for _, bound := range r.bounds {
		fmt.Fprintln(w, bound)
	}
	fmt.Fprintln(w)
}

func marked(target string, met bool) string {
	if met {
		return target
	}
	return target + ", missed"
}

// times spells a ratio: "70%" or "2.5×".
func times(ratio float64) string {
	if ratio < 1.5 {
		return fmt.Sprintf("%.0f%%", ratio*100)
	}
	return fmt.Sprintf("%.3g×", ratio)
}

func grouped(n float64) string { return message.NewPrinter(language.English).Sprintf("%.0f", n) }

// brief spells a time in three digits, and an unknown one not at all.
func brief(d time.Duration) string {
	switch {
	case d == 0:
		return ""
	case d < 999*time.Microsecond:
		return fmt.Sprintf("%.3g µs", d.Seconds()*1e6)
	case d < 999*time.Millisecond:
		return fmt.Sprintf("%.3g ms", d.Seconds()*1e3)
	default:
		return fmt.Sprintf("%.3g s", d.Seconds())
	}
}
