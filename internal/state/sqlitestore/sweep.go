package sqlitestore

import (
	"os"
	"time"
)

const (
	sweepRows = 512
	// A step is due after so many changes, or so many milliseconds. It looks at
	// four entries for each change, so it outruns any rate of new keys.
	sweepChanges  = sweepRows / 4
	sweepInterval = 1000

	// longLog is above journal_size_limit, to which a reused log is cut.
	longLog     = 32 << 20
	logPatience = 200 * time.Millisecond
)

// sweeper removes expired entries. It goes round the table in key order, a few
// rows after a batch now and then, so it never pauses the service and needs no
// clock of its own. Only the writer's goroutine uses it.
type sweeper struct {
	file    *file
	stuckAt int64 // the size of the log when it last could not be shortened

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
	s.shortenLog(c)
}

// remove returns the key at which the next step begins.
func (s *sweeper) remove(c *conn) (string, error) {
	var next string
	err := c.query(func(r columns) { next = r.text(0) }, "SELECT key FROM entries WHERE key >= ? ORDER BY key LIMIT 1 OFFSET ?", s.from, int64(sweepRows))
	if err != nil {
		return "", err
	}
	if next == "" {
		return "", c.exec("DELETE FROM entries WHERE key >= ? AND expires <= ?", s.from, s.now)
	}
	return next, c.exec("DELETE FROM entries WHERE key >= ? AND key < ? AND expires <= ?", s.from, next, s.now)
}

// shortenLog steps in where SQLite's own checkpoints fail: it reuses the log
// only if nothing was written during one, which two busy daemons never allow.
func (s *sweeper) shortenLog(c *conn) {
	log, err := os.Stat(s.file.beside("-wal"))
	if err != nil || log.Size() < s.stuckAt+longLog {
		if err != nil || log.Size() < s.stuckAt {
			s.stuckAt = 0
		}
		return
	}
	for start := time.Now(); time.Since(start) < logPatience; time.Sleep(lockPoll) {
		var busy int64
		if err := c.query(func(r columns) { busy = r.number(0) }, "PRAGMA wal_checkpoint(RESTART)"); err == nil && busy == 0 {
			return
		}
	}
	s.stuckAt = log.Size() // a backup may be reading; do not wait for it at each step
}
