package submit

import (
	"context"
	"log/slog"
	"time"
)

// Passes returns the step that Run takes on each tick.
func Passes(s *Spool, log *slog.Logger) func(context.Context, time.Time) {
	return (&runner{spool: s, log: log}).pass
}

var (
	Decode = decode
	Encode = Message.encode
)
