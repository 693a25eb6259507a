// Package decisions reads the decision log as mail, for postern why, stats and replay.
//
// The log has a line for each recipient, stage and door, and the lines of many
// messages are interleaved. A Log gathers those of one SMTP transaction into a
// Mail, which knows each recipient's last word: the line after the message if
// there is one, and otherwise that at RCPT. A Mail is handed on once no more of
// it is to be expected, so memory does not grow with the log.
package decisions

import (
	"cmp"
	"errors"
	"io"
	"slices"
	"time"

	"github.com/postern/postern/internal/inspect/page"
	"github.com/postern/postern/internal/observe/logline"
	"github.com/postern/postern/internal/policy/door"
)

// Log reads one or more files as one log.
type Log struct {
	Decisions   int
	First, Last time.Time
	damaged     int
	dropped     int64

	each func(*Mail)
	open map[mailKey]*Mail
}

type mailKey struct{ door, id string }

// NewLog returns a Log that hands each Mail to each, in roughly their order.
func NewLog(each func(*Mail)) *Log {
	return &Log{each: each, open: map[mailKey]*Mail{}}
}

const (
	// sweepLines is also how far apart the lines after one message may lie.
	sweepLines = 4096
	// longestData is how long a client may take from RCPT to the end of its data.
	longestData = time.Hour
)

// Read reads one file. A message may go on in the next, as when a log is rotated.
func (l *Log) Read(in io.Reader) error {
	lines := logline.NewReader(in)
	for d := range lines.All() {
		l.Add(d)
	}
	l.damaged += lines.Damaged()
	l.dropped += lines.Dropped()
	if errors.Is(lines.Err(), io.ErrUnexpectedEOF) { // a gzip file that is cut off
		l.damaged++
		return nil
	}
	return lines.Err()
}

// Add takes one line.
func (l *Log) Add(d *door.Decision) {
	if l.Decisions++; l.First.IsZero() || d.Time.Before(l.First) {
		l.First = d.Time
	}
	if d.Time.After(l.Last) {
		l.Last = d.Time
	}
	key := mailKey{d.Door, d.ID}
	m := l.open[key]
	if m != nil && (d.ID == "" || m.Judged() && !afterMessage(d)) {
		l.each(m)
		m = nil
	}
	if m == nil {
		m = &Mail{firstLine: l.Decisions}
		l.open[key] = m
	}
	m.Lines, m.lastLine = append(m.Lines, d), l.Decisions
	if l.Decisions%sweepLines == 0 {
		l.handOn(func(m *Mail) bool {
			return m.Judged() && l.Decisions-m.lastLine > sweepLines || d.Time.Sub(m.Latest().Time).Abs() > longestData
		})
	}
}

func (l *Log) handOn(isOver func(*Mail) bool) {
	var over []*Mail
	for key, m := range l.open {
		if isOver(m) {
			over = append(over, m)
			delete(l.open, key)
		}
	}
	slices.SortFunc(over, func(a, b *Mail) int { return cmp.Compare(a.firstLine, b.firstLine) })
	for _, m := range over {
		l.each(m)
	}
}

// ErrNoDecisions is the error for input that is not Postern's log.
var ErrNoDecisions = errors.New("the input holds no decision; give it what policyd, milterd or postern serve wrote to standard error")

// Finish hands on the mail that is left.
func (l *Log) Finish() error {
	l.handOn(func(*Mail) bool { return true })
	if l.Decisions == 0 {
		return ErrNoDecisions
	}
	return nil
}

// Span says what time the log covers.
func (l *Log) Span() string {
	return "from " + l.First.Format(page.TimeFormat) + " to " + l.Last.Format(page.TimeFormat)
}

// WriteGaps tells of the lines that are missing, if any are.
func (l *Log) WriteGaps(p *page.Page) {
	if l.damaged > 0 {
		p.Section("Passed over %s.", page.Count(l.damaged, "damaged log line"))
	}
	if l.dropped > 0 {
		p.Section("The log lacks %s, which its reader was too slow to take.", page.Count(int(l.dropped), "line"))
	}
}
