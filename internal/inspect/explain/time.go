package explain

import (
	"fmt"
	"strings"
	"time"
)

// ParseTime reads the time of a Case. One that has no offset is in zone.
func ParseTime(text string, zone *time.Location) (time.Time, error) {
	written := strings.Join(strings.Fields(text), " ")
	// A weekday stands for that day of one week in which no clocks changed.
	weekday, clock, _ := strings.Cut(written, " ")
	for day := range 7 {
		date := time.Date(2024, time.January, 8+day, 0, 0, 0, 0, time.UTC)
		if strings.EqualFold(weekday, date.Format("Mon")) {
			written = date.Format(time.DateOnly) + " " + clock
		}
	}
	for _, layout := range []string{"2006-01-02 15:04", time.DateTime, time.RFC3339} {
		if at, err := time.ParseInLocation(layout, written, zone); err == nil {
			return at, nil
		}
	}
	return time.Time{}, fmt.Errorf(`%q is not a time such as "sat 22:30", "2026-01-10 22:30" or "2026-01-10T21:30:00Z"`, text)
}
