package sqlitestore

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/postern/postern/internal/state"
	"github.com/postern/postern/internal/state/record"
	"github.com/postern/postern/internal/task"
)

const (
	workerTask = "using the state file"

	maxBatch = 128
	// lockPoll is short and steady. SQLite's own wait backs off to 100 ms, and
	// then seldom finds a gap between a busy daemon's transactions.
	lockPoll = 200 * time.Microsecond
	// lookInterval is how often a busy worker looks whether the file is still
	// there. What it writes meanwhile to a removed one goes with the rest of it.
	lookInterval = 5 * time.Millisecond
)

var (
	errClosed = errors.New("closed")
	errSlow   = fmt.Errorf("no answer within %v", state.Timeout)
	errLocked = errors.New("locked by another process")
)

// worker owns one connection, and runs the jobs that wait for it in batches.
type worker struct {
	file       *file
	access     access
	afterBatch func(*conn)

	jobs        chan *job
	spareJobs   sync.Pool
	start, halt sync.Once
	quit, done  chan struct{}
	lockedOut   atomic.Bool // for the error of a caller who gives up

	conn     *conn // nil while the file is not open
	lookedAt time.Time
}

// job is reused once it is answered, since its channel and timer cost more than
// many a change.
type job struct {
	run      func(*conn) error
	err      error
	done     chan struct{} // gets one signal
	patience *time.Timer
	givenUp  atomic.Bool
}

func (w *worker) newJob(run func(*conn) error) *job {
	j, reused := w.spareJobs.Get().(*job)
	if !reused {
		return &job{run: run, done: make(chan struct{}, 1), patience: time.NewTimer(state.Timeout)}
	}
	j.run = run
	j.patience.Reset(state.Timeout)
	return j
}

func newWorker(f *file, a access) *worker {
	return &worker{file: f, access: a, jobs: make(chan *job, maxBatch), quit: make(chan struct{}), done: make(chan struct{})}
}

// do runs a job inside a transaction. If it gives up waiting, the job may still
// be running.
func (w *worker) do(ctx context.Context, run func(*conn) error) error {
	w.start.Do(func() { task.Go(workerTask, w.serve) })
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	j := w.newJob(run)
	if err := w.await(ctx, j); err != nil {
		j.givenUp.Store(true)
		if w.lockedOut.Load() && !errors.Is(err, errClosed) {
			return errLocked
		}
		return err
	}
	err := j.err
	j.run, j.err = nil, nil
	j.patience.Stop()
	w.spareJobs.Put(j)
	return err
}

// await hands a job over, and returns nil once it is answered.
func (w *worker) await(ctx context.Context, j *job) error {
	queue := w.jobs
	select { // the usual case, in a cheaper select
	case queue <- j:
		queue = nil
	default:
	}
	for ; ; queue = nil {
		select {
		case queue <- j:
		case <-j.done:
			return nil
		case <-w.done:
			return errClosed
		case <-j.patience.C:
			return errSlow
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

func (w *worker) stop() error {
	w.start.Do(func() { close(w.done) })
	w.halt.Do(func() { close(w.quit) })
	select {
	case <-w.done:
		return nil
	case <-time.After(2 * state.Timeout):
		return errors.New("still busy at closing")
	}
}

func (w *worker) serve() {
	defer close(w.done)
	defer w.disconnect()
	for {
		select {
		case j := <-w.jobs:
			w.runBatch([]*job{j})
		case <-w.quit:
			return
		}
	}
}

func (w *worker) runBatch(batch []*job) {
	runtime.Gosched() // callers that are ready to run can still join
	batch, err := w.transact(batch)
	if task.Panicked(err) {
		w.disconnect() // which rolls back what was half done
	}
	for _, j := range batch {
		if err != nil {
			j.err = err
		}
		j.done <- struct{}{}
	}
	if w.access == inspecting {
		w.disconnect()
	} else if w.conn != nil && w.afterBatch != nil && !errors.Is(err, state.ErrNewerFormat) {
		w.tidy()
	}
}

// transact runs the jobs, and those that join them, in one transaction. It returns all
// that it took, even after a panic.
func (w *worker) transact(jobs []*job) (batch []*job, err error) {
	defer task.Recover(workerTask, &err)
	batch = w.gather(jobs)
	err = w.begin(len(batch))
	for isBusy(err) && len(batch) > 0 {
		w.lockedOut.Store(true)
		time.Sleep(lockPoll)
		batch = w.gather(batch)
		err = w.begin(len(batch))
	}
	w.lockedOut.Store(isBusy(err))
	if err == nil {
		batch = w.gather(batch)
		err = w.finish(batch)
	}
	if isCorrupt(err) {
		w.disconnect()
		err = w.file.condemn(err)
	}
	return batch, err
}

func (w *worker) tidy() {
	err := task.Try(workerTask, func() error {
		w.afterBatch(w.conn)
		return nil
	})
	if err != nil {
		w.disconnect()
	}
}

// gather adds the jobs that wait, and drops those whose callers have given up:
// a take that was answered with an error should not count.
func (w *worker) gather(batch []*job) []*job {
	for len(batch) < maxBatch && len(w.jobs) > 0 {
		batch = append(batch, <-w.jobs)
	}
	return slices.DeleteFunc(batch, func(j *job) bool { return j.givenUp.Load() })
}

func (w *worker) begin(jobs int) (err error) {
	if w.conn != nil && (w.file.isCondemned() || w.findsFileGone(jobs)) {
		w.disconnect()
	}
	if w.conn == nil {
		w.conn, err = w.file.open(w.access)
		if err != nil {
			return err
		}
	}
	err = w.conn.begin()
	if err != nil && !isBusy(err) {
		w.disconnect()
	}
	return err
}

// findsFileGone looks each time for a job that comes alone, as at a quiet site.
func (w *worker) findsFileGone(jobs int) bool {
	if jobs > 1 && time.Since(w.lookedAt) < lookInterval {
		return false
	}
	w.lookedAt = time.Now()
	return !w.file.still(w.conn.info)
}

// finish runs the batch and commits. A damaged entry fails only its own job.
func (w *worker) finish(batch []*job) error {
	for _, j := range batch {
		j.err = j.run(w.conn)
		if j.err != nil && !errors.Is(j.err, record.ErrDamaged) {
			return w.conn.end(j.err)
		}
	}
	return w.conn.end(nil)
}

func (w *worker) disconnect() {
	defer task.Recover(workerTask, nil)
	if c := w.conn; c != nil {
		w.conn = nil
		c.close()
	}
}
