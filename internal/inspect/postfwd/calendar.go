package postfwd

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

var dash = regexp.MustCompile(`\s*-\s*`)

// span is a range of days, dates or times, with both its ends. An open end is "".
type span struct{ from, to string }

// compareTime is for time, date, days and months.
func (p *pass) compareTime(key string, v value) (expr, error) {
	ends := dash.Split(v.text, 2)
	s := span{ends[0], ends[len(ends)-1]}
	within := map[string]func(span) (expr, error){"time": betweenTimes, "date": betweenDates, "days": betweenDays, "months": betweenMonths}[key]
	e, err := within(s)
	if err == nil && e.never() {
		p.rule.differs("%s=%s never holds, in postfwd and so here too: a range does not wrap round. Write it as two, with a comma between them.", key, v.text)
	}
	return notIf(v.op == differs, e), err
}

// respell reads each end that is there, and gives it in another layout.
func (s span) respell(layout, example, other string) (span, error) {
	for _, end := range []*string{&s.from, &s.to} {
		if *end == "" {
			continue
		}
		// postfwd joins the digits into a number, so a missing one changes the meaning.
		at, err := time.Parse(layout, *end)
		if *end == "24:00:00" && layout == time.TimeOnly {
			continue
		}
		if err != nil || len(*end) != len(layout) {
			return span{}, fmt.Errorf("postfwd misreads %q, since it is not written like %s", *end, example)
		}
		*end = at.Format(other)
	}
	return s, nil
}

// holds compares a fact whose text sorts as time passes.
func (s span) holds(fact string) expr {
	switch {
	case s.to != "" && s.from > s.to:
		return constant(false)
	case s.to != "" && s.from == s.to:
		return relation(fact, "==", strconv.Quote(s.from))
	}
	return and(
		or(constant(s.from == ""), relation(fact, ">=", strconv.Quote(s.from))),
		or(constant(s.to == ""), relation(fact, "<=", strconv.Quote(s.to))))
}

func betweenTimes(s span) (expr, error) {
	s, err := s.respell(time.TimeOnly, "08:30:00", time.TimeOnly)
	if s.from == "00:00:00" {
		s.from = ""
	}
	return s.holds("time.clock"), err
}

func betweenDates(s span) (expr, error) {
	s, err := s.respell("02.01.2006", "24.12.2030", time.DateOnly)
	return s.holds("time.date"), err
}

func betweenDays(s span) (expr, error) {
	days := []string{"sun", "mon", "tue", "wed", "thu", "fri", "sat"}
	return s.among("time.weekday", days, days)
}

func betweenMonths(s span) (expr, error) {
	return s.among("time.date[5:7]",
		[]string{"jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"},
		[]string{"01", "02", "03", "04", "05", "06", "07", "08", "09", "10", "11", "12"})
}

// among is for ends that are names, or their numbers from 0. The fact has one of values for each name.
func (s span) among(fact string, names, values []string) (expr, error) {
	index := func(end string, open int) (int, error) {
		lower := strings.ToLower(end)
		i := slices.Index(names, lower)
		switch {
		case end == "":
			return open, nil
		case end == "0" && open > 0:
			return 0, fmt.Errorf("postfwd takes a 0 at the end of a range for an open end; write %s", names[0])
		case len(end) == 1 && end[0] >= '0' && end[0] <= '9':
			return int(end[0] - '0'), nil
		case i < 0 || end[1:] != lower[1:] && end != strings.ToUpper(end):
			return 0, fmt.Errorf("postfwd does not know %q, and takes it for %s", end, names[0])
		}
		return i, nil
	}
	from, err := index(s.from, 0)
	if err != nil {
		return expr{}, err
	}
	to, err := index(s.to, len(names)-1)
	switch to = min(to, len(names)-1); {
	case err != nil || from > to:
		return constant(false), err
	case from == to:
		return relation(fact, "==", strconv.Quote(values[from])), nil
	}
	return relation(fact, "in", listText(values[from:to+1])), nil
}
