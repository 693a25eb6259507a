package console

import (
	"fmt"
	"html/template"
	"net/http"
	"time"
	_ "time/tzdata" // a small system, such as a container, has no zones of its own
)

// zoneOf reads the cookie in which static/console.js names the reader's zone. With
// that known here, the chart's days, the filters and an export agree with each page.
func zoneOf(r *http.Request) *time.Location {
	cookie, err := r.Cookie("postern-zone")
	if err != nil {
		return time.UTC
	}
	return zoneNamed(cookie.Value, time.UTC)
}

func zoneNamed(name string, fallback *time.Location) *time.Location {
	zone, err := time.LoadLocation(name)
	if err != nil || name == "" || name == "Local" {
		return fallback
	}
	return zone
}

// Time shows a time to the minute.
func (f frame) Time(t time.Time) template.HTML { return f.timeElement(t, "15:04") }

// Second shows a time to the second.
func (f frame) Second(t time.Time) template.HTML { return f.timeElement(t, "15:04:05") }

func (f frame) timeElement(t time.Time, clock string) template.HTML {
	t = t.In(f.Zone)
	day := "2 Jan"
	if t.Year() != f.visit.now().In(f.Zone).Year() {
		day += " 2006"
	}
	return template.HTML(fmt.Sprintf(`<time datetime="%s" title="%s">%s</time>`,
		t.UTC().Format(time.RFC3339), t.Format("Monday 2 January 2006, 15:04:05 -0700"), t.Format(day+", "+clock)))
}

// fieldTime is the form of an input of the type datetime-local.
const fieldTime = "2006-01-02T15:04"

// parseTime reads a filter's time, and returns the first and the last moment that it names.
func parseTime(text string, zone *time.Location) (first, last time.Time, err error) {
	if text == "" {
		return first, last, nil
	}
	first, err = time.ParseInLocation(fieldTime, text, zone)
	if err == nil {
		return first, first.Add(time.Minute - time.Microsecond), nil
	}
	first, err = time.ParseInLocation(time.DateOnly, text, zone)
	if err == nil {
		return first, first.AddDate(0, 0, 1).Add(-time.Microsecond), nil
	}
	return first, last, fmt.Errorf("%q is not a time; write it as 2026-03-31T14:30", text)
}
