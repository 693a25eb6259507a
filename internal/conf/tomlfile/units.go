package tomlfile

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"
)

const (
	day = 24 * time.Hour

	durationWanted = `a length of time with its unit, such as "90s", "5m", "1h" or "2d"`
	sizeWanted     = `a size, such as 1048576, "512KB" or "10MB"`
)

// Duration is a length of time, never negative: "90s", "2d", "1d12h".
type Duration time.Duration

var durationPart = regexp.MustCompile(`^(\d+(?:\.\d+)?) *(ns|us|µs|ms|s|m|h|d) *`)

// UnmarshalText reads what time.ParseDuration does, and days of 24 hours.
func (d *Duration) UnmarshalText(text []byte) error {
	rest := strings.TrimSpace(string(text))
	if rest == "0" {
		*d = 0
		return nil
	}
	var total time.Duration
	for first := true; first || rest != ""; first = false {
		part := durationPart.FindStringSubmatch(rest)
		if part == nil {
			return fmt.Errorf("%q is not %s", text, durationWanted)
		}
		unit, times := part[2], int64(1)
		if unit == "d" {
			unit, times = "h", 24
		}
		length, err := time.ParseDuration(part[1] + unit)
		if err != nil || int64(length) > int64(math.MaxInt64-total)/times {
			return fmt.Errorf("%q is too long a time", text)
		}
		total += length * time.Duration(times)
		rest = rest[len(part[0]):]
	}
	*d = Duration(total)
	return nil
}

// String returns the duration as a file would give it: "1d12h", "1m30s".
func (d Duration) String() string {
	var text strings.Builder
	rest := time.Duration(d)
	for i, unit := range []time.Duration{day, time.Hour, time.Minute} {
		if rest >= unit {
			fmt.Fprintf(&text, "%d%c", rest/unit, "dhm"[i])
			rest %= unit
		}
	}
	if rest != 0 || d == 0 {
		text.WriteString(rest.String())
	}
	return text.String()
}

// Size is a number of bytes: 1048576, "512KB", "1.5GB". A kilobyte is 1024
// bytes, whether it is written K, KB or KiB.
type Size int64

var sizeForm = regexp.MustCompile(`^(?:(\d+) *B?|(\d+(?:\.\d+)?) *([KMGT])(?:I?B)?)$`)

// UnmarshalText reads a size, with or without a unit.
func (s *Size) UnmarshalText(text []byte) error {
	form := sizeForm.FindStringSubmatch(strings.ToUpper(strings.TrimSpace(string(text))))
	if form == nil {
		return fmt.Errorf("%q is not %s", text, sizeWanted)
	}
	bytes, err := strconv.ParseFloat(form[1]+form[2], 64)
	if unit := form[3]; unit != "" {
		bytes = math.Ldexp(bytes, 10*(1+strings.Index("KMGT", unit)))
	}
	if err != nil || bytes >= 1<<53 { // beyond this a float64 is not exact
		return fmt.Errorf("%q is too large a size", text)
	}
	*s = Size(bytes)
	return nil
}
