package sqlitestore

import "database/sql"

const (
	sweepRows = 512
	// A step is due after so many changes, or so many milliseconds. It looks at
	// four entries for each change, so it outruns any rate of new keys.
	sweepChanges  = sweepRows / 4
	sweepInterval = 1000
)

// sweeper removes expired entries. It goes round the table in key order, a few
// rows after a batch now and then, so it never pauses the service and needs no
// clock of its own. Only the writer's goroutine uses it.
type sweeper struct {
	from       string
	changes    int
	now, swept int64
}

func (s *sweeper) note(now int64) {
	s.now = now
	s.changes++
}

// step has a transaction of its own, so that it frees room even when the
// changes fail for want of it. A fault only puts the step off; the next batch
// meets and reports it.
func (s *sweeper) step(c *conn) {
	if s.changes < sweepChanges && s.now-s.swept < sweepInterval || c.begin() != nil {
		return
	}
	next, err := s.remove(c)
	if c.end(err) == nil {
		s.from, s.changes, s.swept = next, max(s.changes-sweepChanges, 0), s.now
	}
}

// remove returns the key at which the next step begins.
func (s *sweeper) remove(c *conn) (string, error) {
	var next sql.NullString
	err := c.scan("SELECT (SELECT key FROM entries WHERE key >= ? ORDER BY key LIMIT 1 OFFSET ?)", []any{s.from, sweepRows}, &next)
	if err != nil {
		return "", err
	}
	if !next.Valid {
		return "", c.exec("DELETE FROM entries WHERE key >= ? AND expires <= ?", s.from, s.now)
	}
	return next.String, c.exec("DELETE FROM entries WHERE key >= ? AND key < ? AND expires <= ?", s.from, next.String, s.now)
}
