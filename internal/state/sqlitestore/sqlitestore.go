// Package sqlitestore keeps the state in one SQLite file, which the daemons of
// a host can share. One goroutine writes: it puts all the changes that are
// waiting into one transaction, and answers their callers once that is in the
// write-ahead log, where kill -9 cannot undo it. Another reads, and never waits
// for a writer. Callers wait for these two and never for the disk, so they get
// an answer in time even when it hangs. The file is made by the first change.
package sqlitestore

import (
	"context"
	"errors"
	"fmt"

	"github.com/postern/postern/internal/state/record"
)

// pageSize is the number of entries that a listing reads in one step.
const pageSize = 500

// Backend implements engine.Backend.
type Backend struct {
	path           string
	reader, writer *worker
	sweeper        sweeper
	log            logKeeper
}

// New returns the backend for the file at path, and does not touch the file.
// One that is readOnly leaves no trace in the folder; use it under
// engine.ReadOnly.
func New(path string, readOnly bool) *Backend {
	f := &file{path: path}
	b := &Backend{path: path, reader: newWorker(f, reading), writer: newWorker(f, writing), log: logKeeper{file: f}}
	if readOnly {
		b.reader.access, b.writer.access = inspecting, inspecting
	}
	b.writer.afterBatch = func(c *conn) {
		b.sweeper.step(c)
		b.log.step(c)
	}
	return b
}

// Get returns the entry under key.
func (b *Backend) Get(ctx context.Context, key string) (record.Entry, error) {
	var e record.Entry
	err := b.reader.do(ctx, func(c *conn) (err error) {
		e, err = c.Get(key)
		return err
	})
	if err != nil {
		return record.Entry{}, b.readError(err)
	}
	return e, nil
}

// Scan visits the entries under prefix, in order.
func (b *Backend) Scan(ctx context.Context, prefix string, visit func(string, record.Entry) error) error {
	from, before := prefix, prefix[:len(prefix)-1]+";" // the character after the colon
	for {
		var page []row
		err := b.reader.do(ctx, func(c *conn) (err error) {
			page, err = c.page(from, before)
			return err
		})
		if err != nil {
			return b.readError(err)
		}
		for _, r := range page {
			if err := visit(r.key, r.entry); err != nil {
				return err
			}
		}
		if len(page) < pageSize {
			return nil
		}
		from = page[len(page)-1].key + "\x00"
	}
}

// Apply makes a change, and returns once it is committed.
func (b *Backend) Apply(ctx context.Context, now int64, change record.Change) error {
	return b.named(b.writer.do(ctx, func(c *conn) error {
		b.sweeper.now = now
		return change.Apply(c, now)
	}))
}

// Close finishes the transaction in hand and closes the file. The writer goes
// last, because the last connection folds the log into the file.
func (b *Backend) Close() error {
	return b.named(errors.Join(b.reader.stop(), b.writer.stop()))
}

// readError is nil where nothing has been stored yet, which reads as empty.
func (b *Backend) readError(err error) error {
	if errors.Is(err, errNothingStored) {
		return nil
	}
	return b.named(err)
}

func (b *Backend) named(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("state file %s: %w", b.path, err)
}
