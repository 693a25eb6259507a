package task

import (
	"errors"
	"fmt"
	"log/slog"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"
)

// repeatEvery keeps a task that panics at every turn from filling the log with one stack.
const repeatEvery = time.Minute

// Panic is the error of work that has panicked. Its stack is in the log.
type Panic struct{ Cause any }

func (p Panic) Error() string { return fmt.Sprint("panic: ", p.Cause) }

// Panicked reports whether err comes from a panic.
func Panicked(err error) bool {
	_, is := errors.AsType[Panic](err)
	return is
}

// A panic concerns the whole process, which it would have ended. So its count and
// its readers are the process's too, and no pool or cache has to carry a log.
var (
	count   atomic.Int64
	readers sync.Map // its keys are *reader
)

// Panics is how many panics this process has survived.
func Panics() int64 { return count.Load() }

// LogTo has panics written to log until stop is called. While there is no such
// log, they go to slog.Default.
func LogTo(log *slog.Logger) (stop func()) {
	r := &reader{log: log, last: map[string]logged{}}
	readers.Store(r, nil)
	return func() { readers.Delete(r) }
}

// Report counts and logs what recover returned, for a caller that has a log of its own
// and more to say. It must be called before the deferred function returns.
func Report(log *slog.Logger, message string, cause any, attrs ...any) {
	if _, counted := cause.(Panic); !counted {
		count.Add(1)
	}
	write(log, message, cause, attrs...)
}

func write(log *slog.Logger, message string, cause any, attrs ...any) {
	log.With(attrs...).Error(message, "panic", fmt.Sprint(cause), "stack", string(debug.Stack()))
}

func report(name string, cause any) Panic {
	if carried, reported := cause.(Panic); reported { // by Each
		return carried
	}
	count.Add(1)
	const message = "panic; only this task has failed"
	unread := true
	for key := range readers.Range {
		unread = false
		r := key.(*reader)
		due := r.note(name, fmt.Sprint(cause))
		if due {
			write(r.log, message, cause, "task", name)
		}
	}
	if unread {
		write(slog.Default(), message, cause, "task", name)
	}
	return Panic{cause}
}

type reader struct {
	log *slog.Logger

	mu   sync.Mutex
	last map[string]logged // by the task's name
}

type logged struct {
	cause string
	at    time.Time
}

// note reports whether a panic is news to the reader.
func (r *reader) note(name, cause string) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if last := r.last[name]; last.cause == cause && time.Since(last.at) < repeatEvery {
		return false
	}
	r.last[name] = logged{cause, time.Now()}
	return true
}
