// Package history keeps one record for each message, in SQLite or in PostgreSQL.
//
// It is a record and never a gate. A Recorder queues each verdict and each line of
// the MTA's log, and writes them in batches. Those that belong to one message are tied
// together as they are written (tie.go), whichever door, host or attempt they come from.
// A record holds only what was seen (record.go). What that comes to for each recipient
// is worked out when it is read (course.go), so the order of writing does not matter.
// docs/history.md describes the stored format.
package history

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/observe/mtalog"
	"github.com/postern/postern/internal/task"
)

const (
	defaultURL  = "sqlite:history.db"
	defaultKeep = 30 * day
	// The file often shares a disk with the mail queue, so it is always bounded.
	defaultMaxSize = 2 << 30
	leastMaxSize   = 1 << 20

	day = 24 * time.Hour
)

// Store is the history under one policy file. It is safe for concurrent use.
type Store struct {
	*database
	url        string
	mtaLog     string
	host       string
	delimiters string
	keep       time.Duration
	maxSize    int64
	subjects   bool
}

// Open returns nil without a [history] section. It makes no file and no connection until
// the Store is used. previous, if not nil, is the Store under the policy that c replaces.
func Open(c *config.Config, dir string, previous *Store, problems *tomlfile.Problems) *Store {
	h := c.History
	if h == nil {
		return nil
	}
	s := &Store{
		url: defaultURL, mtaLog: strings.TrimSpace(h.MTALog), host: c.Hostname, delimiters: c.RecipientDelimiter,
		keep: defaultKeep, maxSize: defaultMaxSize, subjects: h.Subjects,
	}
	if h.Has("url") {
		s.url = strings.TrimSpace(h.URL)
	}
	if h.Has("keep") {
		s.keep = time.Duration(h.Keep)
	}
	if h.Has("max_size") {
		s.maxSize = int64(h.MaxSize)
	}
	if s.mtaLog != "" && s.mtaLog != mtalog.Journal && !filepath.IsAbs(s.mtaLog) {
		s.mtaLog = filepath.Join(dir, s.mtaLog)
	}

	var err error
	if previous != nil && previous.url == s.url {
		s.database = previous.database
	} else {
		s.database, err = openDatabase(s.url, dir)
	}
	switch {
	case err != nil:
		problems.Addf(h.At("url"), "history.url: %v", err)
		return nil
	case s.keep < time.Hour:
		problems.Addf(h.At("keep"), "history.keep must be at least 1h")
	case h.Has("max_size") && s.File() == "":
		problems.Addf(h.At("max_size"), "history.max_size bounds only an SQLite file; in PostgreSQL, use history.keep")
	case s.maxSize < leastMaxSize:
		problems.Addf(h.At("max_size"), "history.max_size must be at least 1MB")
	}
	return s
}

// openDatabase never quotes the URL, which may hold a password.
func openDatabase(url, dir string) (*database, error) {
	path, isFile, err := config.SQLitePath(url, dir)
	switch {
	case err != nil:
		return nil, err
	case isFile:
		return openSQLite(path)
	case strings.HasPrefix(url, "postgres://"), strings.HasPrefix(url, "postgresql://"):
		return openPostgres(url)
	}
	return nil, errors.New("it must begin with sqlite: or postgres://")
}

// Succeeds reports whether s can take the place of previous without a restart. Either may be nil.
func (s *Store) Succeeds(previous *Store) bool {
	if s == nil || previous == nil {
		return s == previous
	}
	return s.database == previous.database && s.mtaLog == previous.mtaLog
}

// CloseBut closes the connections, unless next shares them. Either may be nil.
func (s *Store) CloseBut(next *Store) error {
	if s == nil || next != nil && next.database == s.database {
		return nil
	}
	// A write to a hung disk cannot be cancelled, and must not keep the process.
	closed := make(chan error, 1)
	task.Go("closing the history", func() { closed <- s.pool.Close() })
	select {
	case err := <-closed:
		return s.named(err)
	case <-time.After(2 * time.Second):
		return s.named(errors.New("it does not close"))
	}
}

// File is the SQLite file, or "" for PostgreSQL.
func (s *Store) File() string { return s.file }

// KeepsSubjects is history.subjects.
func (s *Store) KeepsSubjects() bool { return s.subjects }

// MTALog is a path, "journal" or "".
func (s *Store) MTALog() string { return s.mtaLog }

// Size is the bytes that the history takes. An error means that it cannot be used.
func (s *Store) Size(ctx context.Context) (bytes int64, err error) {
	err = s.read(ctx, func(c conn) error {
		bytes, err = s.size(c)
		return err
	})
	return bytes, err
}

// Check reports why this process could not keep the history. It changes nothing.
func (s *Store) Check(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	_, err := s.Size(ctx)
	if err != nil || s.file == "" {
		return err
	}
	for _, path := range []string{filepath.Dir(s.file), s.file} {
		err = unix.Faccessat(unix.AT_FDCWD, path, unix.W_OK, unix.AT_EACCESS)
		if err != nil && (path != s.file || !errors.Is(err, fs.ErrNotExist)) {
			return s.named(fmt.Errorf("%s cannot be written: %w", path, err))
		}
	}
	return nil
}

func (d *database) named(err error) error {
	if err == nil || errors.Is(err, ErrNotFound) {
		return err
	}
	return fmt.Errorf("the history in %s: %w", d.name, err)
}
