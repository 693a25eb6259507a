package keyring

import (
	"log/slog"
	"sync"
	"time"
)

const (
	warningPeriod = time.Hour
	maxWarnings   = 10_000 // in one period, since a client may choose the domains
)

// warnings logs each thing that is wrong once in a period, and not for each message.
type warnings struct {
	log *slog.Logger
	now func() time.Time

	mu    sync.Mutex
	since time.Time
	given map[string]bool
}

func (w *warnings) once(about, message string, fields ...any) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if now := w.now(); now.Sub(w.since) >= warningPeriod {
		w.since, w.given = now, map[string]bool{}
	}
	if !w.given[about] && len(w.given) < maxWarnings {
		w.given[about] = true
		w.log.Warn(message, fields...)
	}
}
