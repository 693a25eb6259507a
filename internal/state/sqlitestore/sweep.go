package sqlitestore

const (
	sweepRows = 512
	// A step is due after so many new keys, or so many milliseconds. It looks at
	// four entries for each new key, so it outruns any rate of them.
	sweepNewKeys  = sweepRows / 4
	sweepInterval = 1000
)

// sweeper removes expired entries. It goes round the table in key order, a few
// rows after a batch now and then, so it never pauses the service and needs no
// clock of its own. Only the writer's goroutine uses it.
type sweeper struct {
	from       string
	now, swept int64
}

// step has a transaction of its own, so that it frees room even when the
// changes fail for want of it. A fault only puts the step off; the next batch
// meets and reports it.
func (s *sweeper) step(c *conn) {
	// The distance counts, since the clock may have been set back.
	if max(s.now-s.swept, s.swept-s.now) < sweepInterval && c.newKeys < sweepNewKeys || c.begin() != nil {
		return
	}
	next, err := s.remove(c)
	if c.end(err) == nil {
		s.from, c.newKeys, s.swept = next, max(c.newKeys-sweepNewKeys, 0), s.now
	}
}

// remove returns the key at which the next step begins.
func (s *sweeper) remove(c *conn) (string, error) {
	var next string
	err := c.query(func(r columns) { next = r.text(0) }, "SELECT key FROM entries WHERE key >= ? ORDER BY key LIMIT 1 OFFSET ?", s.from, int64(sweepRows))
	if err != nil {
		return "", err
	}
	if next == "" {
		return "", c.removeWhere("key >= ? AND expires <= ?", s.from, s.now)
	}
	return next, c.removeWhere("key >= ? AND key < ? AND expires <= ?", s.from, next, s.now)
}
