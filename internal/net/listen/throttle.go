package listen

import (
	"log/slog"
	"sync"
	"time"
)

const (
	throttleWindow = time.Minute
	linesPerWindow = 20
)

// throttle logs a warning once a minute for each subject, and for only so many
// subjects, so that whoever can connect cannot fill the log. The next line that
// is written counts those that were not.
type throttle struct {
	log *slog.Logger

	mu      sync.Mutex
	since   time.Time
	written map[[2]string]bool
	omitted int
}

func (t *throttle) warn(now time.Time, message, subject string, attrs ...any) {
	omitted, write := t.admit(now, [2]string{message, subject})
	if omitted > 0 {
		attrs = append(attrs, "lines_omitted", omitted)
	}
	if write {
		t.log.Warn(message, attrs...)
	}
}

func (t *throttle) admit(now time.Time, line [2]string) (omitted int, write bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.written == nil || now.Sub(t.since) >= throttleWindow {
		t.since, t.written = now, map[[2]string]bool{}
	}
	if t.written[line] || len(t.written) >= linesPerWindow {
		t.omitted++
		return 0, false
	}
	t.written[line] = true
	omitted, t.omitted = t.omitted, 0
	return omitted, true
}
