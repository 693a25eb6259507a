package logline

import (
	"bytes"
	"errors"
	"io"
	"sync"
	"time"

	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/task"
)

const (
	// maxPending bounds the lines that wait. As much again can be in a write.
	maxPending = 1 << 20
	// batchPause is the least time between two writes, in which a batch gathers.
	batchPause = 5 * time.Millisecond
	// patience is how long a line waits for room before lines are dropped.
	patience = 250 * time.Millisecond
	// closeTimeout is how long Close waits for the log's reader.
	closeTimeout = 2 * time.Second

	writeTask      = "writing the log"
	droppedMessage = "log lines were dropped"
)

var (
	errDropped = errors.New("the log line was dropped")
	errStuck   = errors.New("the log's reader is stuck: its last lines were not written")
)

// Writer batches whole lines. The first after a quiet spell is written at once;
// under load there is one write every few milliseconds. If the output blocks,
// lines fill a buffer, then wait briefly, and then are dropped without waiting
// until the output moves again. The log then says how many are missing.
//
// A Go program dies of SIGPIPE on standard error unless it ignores that signal,
// which is the caller's to do.
type Writer struct {
	out  io.Writer
	wake chan struct{} // there are lines, or Close was called
	done chan struct{} // the last batch is written
	torn bool          // a failed write left half a line; only run uses it

	mu         sync.Mutex
	pending    []byte
	room       chan struct{} // closed when pending is taken; nil if nobody waits
	stuck      bool          // a line has waited in vain since pending was taken
	closed     bool
	dropped    int64
	unreported int64
}

// NewWriter starts a Writer, which the caller must close.
func NewWriter(out io.Writer) *Writer {
	w := &Writer{out: out, wake: make(chan struct{}, 1), done: make(chan struct{})}
	task.Go(writeTask, w.run)
	return w
}

// Decision logs d, and keeps no reference to it.
func (w *Writer) Decision(d *door.Decision) {
	var scratch [1024]byte
	w.add(append(d.AppendJSON(scratch[:0]), '\n'))
}

// Write logs one line, which must end in a newline. It fails if the line was
// dropped.
func (w *Writer) Write(line []byte) (int, error) {
	added := w.add(line)
	if !added {
		return 0, errDropped
	}
	return len(line), nil
}

// Dropped is the number of lines lost so far.
func (w *Writer) Dropped() int64 {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.dropped
}

// Close writes what is pending, and gives up after two seconds. Later lines
// are dropped. It does not close the output.
func (w *Writer) Close() error {
	w.mu.Lock()
	w.closed = true
	w.mu.Unlock()
	w.signal()
	select {
	case <-w.done:
		return nil
	case <-time.After(closeTimeout):
		return errStuck
	}
}

func (w *Writer) add(line []byte) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.fits(line) && !w.stuck {
		w.awaitRoom(line)
	}
	if w.closed || !w.fits(line) {
		w.dropped++
		w.unreported++
		return false
	}
	if len(w.pending) == 0 {
		w.signal()
	}
	w.pending = append(w.pending, line...)
	return true
}

// fits lets a line of any length into an empty buffer, or it could never go.
func (w *Writer) fits(line []byte) bool {
	return len(w.pending) == 0 || len(w.pending)+len(line) <= maxPending
}

// awaitRoom is called with the lock held, and releases it while it waits.
func (w *Writer) awaitRoom(line []byte) {
	deadline := time.After(patience)
	for expired := false; !w.fits(line); {
		if expired {
			w.stuck = true
			return
		}
		if w.room == nil {
			w.room = make(chan struct{})
		}
		room := w.room
		w.mu.Unlock()
		select {
		case <-room:
		case <-deadline:
			expired = true
		}
		w.mu.Lock()
	}
}

func (w *Writer) signal() {
	select {
	case w.wake <- struct{}{}:
	default:
	}
}

func (w *Writer) run() {
	defer close(w.done)
	var batch []byte
	var wrote time.Time
	for range w.wake {
		time.Sleep(batchPause - time.Since(wrote))
		var missing int64
		var last bool
		batch, missing, last = w.take(batch[:0])
		w.emit(batch, missing)
		if last {
			return
		}
		wrote = time.Now()
	}
}

// take swaps the pending lines for an empty buffer.
func (w *Writer) take(empty []byte) (batch []byte, missing int64, last bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.room != nil {
		close(w.room)
	}
	batch, missing = w.pending, w.unreported
	w.pending, w.unreported, w.room, w.stuck = empty, 0, nil, false
	return batch, missing, w.closed
}

// emit writes a batch, and then the count of missing lines. What it cannot
// write, as on a full disk, is counted for the next time.
func (w *Writer) emit(batch []byte, missing int64) {
	lost := w.send(batch)
	missing += lost
	if missing == 0 {
		return
	}
	var note bytes.Buffer
	newLogger(&note).Warn(droppedMessage, "lines", missing, "reason", "the log's reader was blocked or failed")
	noteLost := w.send(note.Bytes()) > 0
	if !noteLost {
		missing = 0
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.dropped += lost
	w.unreported += missing
}

// write returns only the count, which tells all that can be acted on.
func (w *Writer) write(data []byte) int {
	defer task.Recover(writeTask, nil)
	n, _ := w.out.Write(data)
	return n
}

// send writes lines, and returns how many did not get out whole.
func (w *Writer) send(lines []byte) (lost int64) {
	if len(lines) == 0 {
		return 0
	}
	newline := []byte("\n")
	if w.torn {
		w.torn = w.write(newline) == 0
	}
	if !w.torn {
		n := w.write(lines)
		w.torn = n > 0 && lines[n-1] != '\n'
		lines = lines[n:]
	}
	return int64(bytes.Count(lines, newline))
}
