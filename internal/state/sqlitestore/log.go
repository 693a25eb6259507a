package sqlitestore

import (
	"os"
	"sync/atomic"
	"time"

	"github.com/postern/postern/internal/task"
)

const (
	// logWrites is how often the log is seen to: about a quarter of the pages
	// that make a checkpoint due.
	logWrites = 1000
	// longLog is above journal_size_limit, to which a reused log is cut.
	longLog     = 32 << 20
	logPatience = 200 * time.Millisecond
)

// logKeeper looks after the write-ahead log. Only the writer's goroutine calls it.
type logKeeper struct {
	file     *file
	stuckAt  int64 // the size of the log when it last could not be shortened
	flushing atomic.Bool
}

func (k *logKeeper) step(c *conn) {
	if c.writes < logWrites {
		return
	}
	c.writes = 0
	path := k.file.beside("-wal")
	k.shorten(c, path)
	idle := k.flushing.CompareAndSwap(false, true)
	if idle {
		task.Go(workerTask, func() { k.flush(path) })
	}
}

// flush writes the log to disk beside the writer. A checkpoint begins by doing
// that, and all changes wait for it, so it should find little left. Faults are for
// the checkpoint to report. Closing the log drops none of SQLite's locks, which are
// on its other two files.
func (k *logKeeper) flush(path string) {
	defer k.flushing.Store(false)
	if log, err := os.Open(path); err == nil {
		_ = log.Sync()
		_ = log.Close()
	}
}

// shorten steps in where SQLite's own checkpoints fail: it reuses the log
// only if nothing was written during one, which two busy daemons never allow.
func (k *logKeeper) shorten(c *conn, path string) {
	log, err := os.Stat(path)
	if err != nil || log.Size() < k.stuckAt+longLog {
		if err != nil || log.Size() < k.stuckAt {
			k.stuckAt = 0
		}
		return
	}
	for start := time.Now(); time.Since(start) < logPatience; time.Sleep(lockPoll) {
		var busy int64
		err := c.query(func(r columns) { busy = r.number(0) }, "PRAGMA wal_checkpoint(RESTART)")
		if err == nil && busy == 0 {
			return
		}
	}
	k.stuckAt = log.Size() // a backup may be reading; do not wait for it at each step
}
