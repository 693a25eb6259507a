package sqlitestore

import (
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/postern/postern/internal/state/record"
	"github.com/postern/postern/internal/task"
)

// newWriter is driven by the test, not by a goroutine of its own.
func newWriter(t *testing.T) *worker {
	w := newWorker(&file{path: filepath.Join(t.TempDir(), "state.db")}, writing)
	t.Cleanup(w.disconnect)
	return w
}

// commit writes n entries as one batch of that many jobs.
func commit(w *worker, n int, value string) error {
	err := w.begin(n)
	if err != nil {
		return err
	}
	for i := range n {
		err = errors.Join(err, w.conn.Put(strconv.Itoa(i), record.Entry{Value: value, Expires: 1}))
	}
	return w.conn.end(err)
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestBusyWriterMakesARemovedFileAgain(t *testing.T) {
	w := newWriter(t)
	for range 2 {
		must(t, commit(w, 2, ""))
	}
	must(t, os.Remove(w.file.path))
	w.lookedAt = w.lookedAt.Add(-lookInterval)
	must(t, commit(w, 2, ""))
	_, err := os.Stat(w.file.path)
	must(t, err)
}

func TestBusyWriterLeavesACorruptFileAtOnce(t *testing.T) {
	w := newWriter(t)
	must(t, commit(w, 2, ""))
	w.disconnect() // folds the log in, which would later count as a change to the file
	for range 2 {
		must(t, w.begin(2))
		must(t, w.conn.end(nil))
	}
	fault := w.file.condemn(errors.New("found by the reader"))
	if err := commit(w, 2, "more"); !errors.Is(err, fault) {
		t.Errorf("got %v, want %v", err, fault)
	}
}

func TestLogIsShortenedWhenCheckpointsDoNotComeThrough(t *testing.T) {
	w := newWriter(t)
	must(t, commit(w, 1, ""))
	must(t, w.conn.exec("PRAGMA wal_autocheckpoint = 0"))
	size := func() int64 {
		log, err := os.Stat(w.file.beside("-wal"))
		must(t, err)
		return log.Size()
	}
	must(t, commit(w, logWrites, strings.Repeat("x", longLog/logWrites+1)))
	before := size()
	(&logKeeper{file: w.file}).step(w.conn)
	must(t, commit(w, 1, "next"))
	if after := size(); before < longLog || after >= longLog {
		t.Errorf("the log had %d bytes, and has %d", before, after)
	}
}

func TestAPanicRollsBackAndLeavesTheWriterWorking(t *testing.T) {
	defer task.LogTo(slog.New(slog.DiscardHandler))()
	b := New(filepath.Join(t.TempDir(), "state.db"), false)
	defer func() { must(t, b.Close()) }()
	b.writer.afterBatch = func(c *conn) {
		_ = c.begin()
		panic("in a sweep")
	}
	entry := record.Entry{Value: "v", Expires: 1}
	err := b.writer.do(t.Context(), func(c *conn) error {
		_ = c.Put("half", entry)
		panic("in a change")
	})
	if !task.Panicked(err) {
		t.Errorf("the caller got %v", err)
	}
	for range 2 {
		must(t, b.writer.do(t.Context(), func(c *conn) error { return c.Put("whole", entry) }))
	}
	for key, want := range map[string]record.Entry{"half": {}, "whole": entry} {
		got, err := b.Get(t.Context(), key)
		if got != want || err != nil {
			t.Errorf("%s: got %+v, %v", key, got, err)
		}
	}
}
