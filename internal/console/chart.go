package console

import (
	"fmt"
	"strings"
	"time"

	"github.com/postern/postern/internal/observe/history"
	"github.com/postern/postern/internal/policy/door"
)

// chart is verdicts over time, as stacked bars. All its places are percentages, so
// that the bars stretch with the window and the labels keep their size.
type chart struct {
	Totals []total // one for each verdict, from the foot of a bar upwards
	Sum    int64
	Bars   []bar
	Grid   []gridLine
}

type total struct {
	Action      door.Action
	Label, Link string
	Count       int64
}

type bar struct {
	Start            time.Time
	Counts           []int64 // in the order of Totals
	Summary          string
	X, Middle, Width percent
	Pieces           []piece
	Label            string // under it, if any
	Minor            bool   // a narrow window leaves its label out
}

type piece struct {
	Action    door.Action
	Y, Height percent
}

type gridLine struct {
	Y     percent
	Label string
}

type percent float64

func (p percent) String() string { return fmt.Sprintf("%.2f%%", float64(p)) }

func newChart(hours []history.Hour, p period, since time.Time) *chart {
	c := &chart{Totals: []total{
		{Action: door.Accept, Label: "accepted"}, {Action: door.Junk, Label: "junked"}, {Action: door.Hold, Label: "held"},
		{Action: door.Defer, Label: "deferred"}, {Action: door.Reject, Label: "refused"}, {Action: door.Discard, Label: "discarded"},
	}}
	var tallest, height int64
	for _, hour := range hours {
		// In a zone that is half an hour off UTC, the first hour begins before the first bar.
		start := p.barStart(hour.Start.In(since.Location()))
		if start.Before(since) {
			start = since
		}
		if len(c.Bars) == 0 || !c.Bars[len(c.Bars)-1].Start.Equal(start) {
			c.Bars, height = append(c.Bars, bar{Start: start, Counts: make([]int64, len(c.Totals))}), 0
		}
		for i := range c.Totals {
			n := hour.Verdicts[c.Totals[i].Action]
			c.Bars[len(c.Bars)-1].Counts[i] += n
			c.Totals[i].Count += n
			c.Sum += n
			height += n
		}
		tallest = max(tallest, height)
	}
	step := gridStep(tallest)
	top := max(1, (tallest+step-1)/step) * step
	for n := int64(0); n <= top; n += step {
		c.Grid = append(c.Grid, gridLine{percent(100 - 100*float64(n)/float64(top)), short(n)})
	}
	c.layOut(top)
	c.label(p)
	return c
}

// gridStep is a round number, of which four or fewer reach the tallest bar.
func gridStep(tallest int64) int64 {
	for power := int64(1); ; power *= 10 {
		for _, step := range []int64{power, 2 * power, 5 * power} {
			if 4*step >= tallest {
				return step
			}
		}
	}
}

func short(n int64) string {
	switch {
	case n >= 1e6:
		return fmt.Sprintf("%gM", float64(n)/1e6)
	case n >= 1e3:
		return fmt.Sprintf("%gk", float64(n)/1e3)
	}
	return number(n)
}

func (c *chart) layOut(top int64) {
	slot := 100 / percent(len(c.Bars))
	for i := range c.Bars {
		b := &c.Bars[i]
		b.Width, b.Middle = 0.72*slot, (percent(i)+0.5)*slot
		b.X = b.Middle - b.Width/2
		var told []string
		y := percent(100)
		for n, count := range b.Counts {
			if count > 0 {
				height := 100 * percent(count) / percent(top)
				y -= height
				b.Pieces = append(b.Pieces, piece{c.Totals[n].Action, max(0, y), height})
				told = append(told, number(count)+" "+c.Totals[n].Label)
			}
		}
		b.Summary = b.Start.Format("2 Jan, 15:04") + ": " + strings.Join(told, ", ")
	}
}

func (c *chart) label(p period) {
	labels := 0
	for i := range c.Bars {
		switch b := &c.Bars[i]; {
		case p.barHours == 1 && b.Start.Hour()%3 == 0:
			b.Label = b.Start.Format("15:04")
		case p.barHours == 6 && b.Start.Hour() == 0:
			b.Label = b.Start.Format("Mon 2")
		case p.barHours == 24 && i%4 == 1:
			b.Label = b.Start.Format("2 Jan")
		default:
			continue
		}
		c.Bars[i].Minor = labels%2 == 1
		labels++
	}
}
