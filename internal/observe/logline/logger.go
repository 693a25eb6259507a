package logline

import (
	"io"
	"log/slog"

	"github.com/postern/postern/internal/mail/safetext"
)

// Logger returns a logger for the lines that are not decisions. It logs at
// level INFO and above.
func (w *Writer) Logger() *slog.Logger {
	return newLogger(w)
}

func newLogger(out io.Writer) *slog.Logger {
	return slog.New(slog.NewJSONHandler(escaper{out}, &slog.HandlerOptions{ReplaceAttr: spellDuration}))
}

// spellDuration gives "1.5s" where slog would count nanoseconds.
func spellDuration(_ []string, a slog.Attr) slog.Attr {
	if a.Value.Kind() == slog.KindDuration {
		return slog.String(a.Key, a.Value.Duration().String())
	}
	return a
}

// escaper escapes the controls that slog leaves raw.
type escaper struct{ out io.Writer }

func (e escaper) Write(line []byte) (int, error) {
	if _, err := e.out.Write(safetext.EscapeJSON(line)); err != nil {
		return 0, err
	}
	return len(line), nil
}
