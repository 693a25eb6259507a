// Package task runs work in goroutines so that a panic ends only that work, and
// never the process. Every goroutine and timer callback of the product starts through
// it, or defers [Recover]; a test in the root package sees to that.
//
// The package logs and counts a panic. The caller must still release its locks with
// defer, and answer whoever waits for the work, for which [Try] gives it an error.
package task

import (
	"context"
	"io"
	"sync"
	"time"
)

const firstPause, longestPause = time.Second, time.Minute

// Recover must be deferred directly. It ends a panic and reports it under the task's
// name. If err is not nil, it is set to a [Panic].
func Recover(name string, err *error) {
	cause := recover()
	if cause == nil {
		return
	}
	caught := report(name, cause)
	if err != nil {
		*err = caught
	}
}

// Try returns the error of work, or a [Panic].
func Try(name string, work func() error) (err error) {
	defer Recover(name, &err)
	return work()
}

// Guard makes work fit for sync.WaitGroup.Go, time.AfterFunc and their like.
func Guard(name string, work func()) func() {
	return func() {
		defer Recover(name, nil)
		work()
	}
}

// Closing is Guard for the usual callback, which closes something.
func Closing(c io.Closer) func() {
	return func() {
		defer Recover("closing a connection", nil)
		_ = c.Close()
	}
}

// Go runs work in a new goroutine.
func Go(name string, work func()) {
	go func() {
		defer Recover(name, nil)
		work()
	}()
}

// Restart runs a worker until it returns by itself. After a panic it starts the worker
// again, unless ctx has ended. The pause between the two grows while panics keep coming.
func Restart(ctx context.Context, name string, worker func(context.Context)) {
	run := func() error {
		worker(ctx)
		return nil
	}
	for pause := firstPause; ; pause = min(2*pause, longestPause) {
		began := time.Now()
		err := Try(name, run)
		if time.Since(began) > longestPause {
			pause = firstPause
		}
		if err == nil || !Sleep(ctx, pause) {
			return
		}
	}
}

// Each calls work for all items side by side, and waits for them. It runs at most limit
// at a time, or all if limit is 0. A panic goes on in the caller once all have ended,
// so that a result that is missing cannot pass for an empty one.
func Each[T any](name string, items []T, limit int, work func(i int, item T)) {
	var slots chan struct{}
	if limit > 0 && limit < len(items) {
		slots = make(chan struct{}, limit)
	}
	panics := make([]error, len(items))
	call := func(i int) {
		if slots != nil {
			defer func() { <-slots }()
		}
		defer Recover(name, &panics[i])
		work(i, items[i])
	}
	var running sync.WaitGroup
	for i := range items {
		if slots != nil {
			slots <- struct{}{}
		}
		if i == len(items)-1 { // this goroutine's stack has grown already
			call(i)
		} else {
			running.Go(func() { call(i) })
		}
	}
	running.Wait()
	for _, caught := range panics {
		if caught != nil {
			panic(caught)
		}
	}
}

// Sleep reports whether the pause was over before ctx ended.
func Sleep(ctx context.Context, pause time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(pause):
		return true
	}
}
