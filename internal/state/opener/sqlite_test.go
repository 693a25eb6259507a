package opener_test

import (
	"bytes"
	"database/sql"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/state"
	"github.com/postern/postern/internal/state/opener"
	"github.com/postern/postern/internal/state/record"
	"github.com/postern/postern/internal/testkit/statetest"
)

func pathOf(url string) string { return strings.TrimPrefix(url, "sqlite:") }

// sqlShell stands for an operator with the sqlite3 program.
func sqlShell(t *testing.T, url string, statements ...string) *sql.DB {
	t.Helper()
	db, err := sql.Open("sqlite", pathOf(url)+"?_pragma=busy_timeout(60000)")
	must(t, err)
	db.SetMaxOpenConns(1)
	t.Cleanup(func() { _ = db.Close() })
	for _, statement := range statements {
		_, err := db.Exec(statement)
		must(t, err)
	}
	return db
}

func folder(t *testing.T, dir string) map[string]string {
	t.Helper()
	entries, err := os.ReadDir(dir)
	must(t, err)
	files := map[string]string{}
	for _, entry := range entries {
		data, err := os.ReadFile(filepath.Join(dir, entry.Name()))
		must(t, err)
		files[entry.Name()] = string(data)
	}
	return files
}

func (r result[T]) fails(t testing.TB, words ...string) {
	t.Helper()
	for _, word := range words {
		if r.err == nil || !strings.Contains(r.err.Error(), word) {
			t.Fatalf("got %+v, %v; want an error with %q", r.value, r.err, word)
		}
	}
}

func TestFileIsMadeByTheFirstChange(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "odd ?#%name")
	must(t, os.Mkdir(dir, 0o755))
	s := opener.Open(config.State{}, opener.Options{Dir: dir}, new(tomlfile.Problems))
	got(s.Peek(t.Context(), t0, ann, perHour, 1)).is(t, allowed(1))
	got(s.Top(t.Context(), t0, "", 5)).is(t, nil)
	got(len(folder(t, dir)), nil).is(t, 0)

	got(s.Take(t.Context(), t0, ann, perHour, 1)).is(t, allowed(1))
	got(s.Peek(t.Context(), t0, ann, perHour, 1)).is(t, allowed(2))
	must(t, s.Close())
	got(s.Take(t.Context(), t0, ann, perHour, 1)).fails(t, "closed")
	got(len(folder(t, dir)), nil).is(t, 1)
	info, err := os.Stat(filepath.Join(dir, "state.db"))
	must(t, err)
	got(info.Mode()&0o007, nil).is(t, 0)
}

func TestReadOnlyLeavesNoTrace(t *testing.T) {
	url := sqliteURL(t)
	dir, s := filepath.Dir(pathOf(url)), statetest.OpenReadOnly(t, url)
	got(s.Take(t.Context(), t0, ann, perHour, 1)).is(t, allowed(1))
	got(len(folder(t, dir)), nil).is(t, 0)

	live := statetest.Open(t, url)
	got(live.Take(t.Context(), t0, ann, perHour, 3)).is(t, allowed(3))
	must(t, live.Close())
	before := folder(t, dir)
	got(s.Take(t.Context(), t0, ann, perHour, 1)).is(t, allowed(4))
	got(folder(t, dir), nil).is(t, before)
}

// filled returns the URL of a closed file of many pages.
func filled(t *testing.T) string {
	url := sqliteURL(t)
	s := statetest.Open(t, url)
	must(t, s.Put(t.Context(), t0, "s", "k", bytes.Repeat([]byte("x"), 50_000), time.Hour))
	must(t, s.Close())
	return url
}

func TestUnusableFileIsNamedAndLeftAlone(t *testing.T) {
	for name, c := range map[string]struct {
		spoil func(t *testing.T, url string)
		want  string
	}{
		"text": {func(t *testing.T, url string) {
			must(t, os.WriteFile(pathOf(url), []byte("not a database at all\n"), 0o600))
		}, "corrupt"},
		"cut short": {func(t *testing.T, url string) { must(t, os.Truncate(pathOf(url), 8192)) }, "corrupt"},
		"bad page": {func(t *testing.T, url string) {
			data, err := os.ReadFile(pathOf(url))
			must(t, err)
			clear(data[4096:8192])
			must(t, os.WriteFile(pathOf(url), data, 0o600))
		}, "corrupt"},
		"foreign": {func(t *testing.T, url string) {
			must(t, os.Remove(pathOf(url)))
			must(t, sqlShell(t, url, "CREATE TABLE users (name)").Close())
		}, "another program's database"},
		"newer": {func(t *testing.T, url string) {
			must(t, sqlShell(t, url, "PRAGMA user_version = 2").Close())
		}, "newer release"},
	} {
		t.Run(name, func(t *testing.T) {
			url := filled(t)
			path := pathOf(url)
			c.spoil(t, url)
			before := folder(t, filepath.Dir(path))
			s := statetest.Open(t, url)
			for range 2 {
				got(s.Take(t.Context(), t0, ann, perHour, 1)).fails(t, path, c.want)
				got(s.Peek(t.Context(), t0, ann, perHour, 1)).fails(t, path, c.want)
			}
			got(folder(t, filepath.Dir(path)), nil).is(t, before)

			must(t, os.Rename(path, path+".bad"))
			got(s.Take(t.Context(), t0, ann, perHour, 1)).is(t, allowed(1))
			got(s.Peek(t.Context(), t0, ann, perHour, 1)).is(t, allowed(2))
		})
	}
}

func TestUpgradeUnderARunningDaemonIsRefused(t *testing.T) {
	url := sqliteURL(t)
	s := statetest.Open(t, url)
	got(s.Take(t.Context(), t0, ann, perHour, 1)).is(t, allowed(1))
	sqlShell(t, url, "PRAGMA user_version = 2")
	_, err := s.Take(t.Context(), t0, ann, perHour, 1)
	got(errors.Is(err, state.ErrNewerFormat), nil).is(t, true)
}

func TestRemovedFileIsMadeAgainForBothDaemons(t *testing.T) {
	url := sqliteURL(t)
	a, b := statetest.Open(t, url), statetest.Open(t, url)
	for range 2 {
		got(a.Take(t.Context(), t0, ann, perHour, 1)).is(t, allowed(1))
		got(b.Take(t.Context(), t0, ann, perHour, 1)).is(t, allowed(2))
		got(a.Peek(t.Context(), t0, ann, perHour, 1)).is(t, allowed(3))
		must(t, os.Remove(pathOf(url)))
	}
}

func TestMissingFolderIsNamedUntilItExists(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "lib")
	s := statetest.Open(t, "sqlite:"+dir+"/state.db")
	got(s.Take(t.Context(), t0, ann, perHour, 1)).fails(t, dir, "no such file or directory")
	must(t, os.Mkdir(dir, 0o755))
	got(s.Take(t.Context(), t0, ann, perHour, 1)).is(t, allowed(1))
}

func TestLockedFileFailsThenRecovers(t *testing.T) {
	url := filled(t)
	s := statetest.Open(t, url)
	shell := sqlShell(t, url, "BEGIN IMMEDIATE")
	got(s.Take(t.Context(), t0, ann, perHour, 1)).fails(t, "locked by another process")
	got(s.Peek(t.Context(), t0, ann, perHour, 1)).is(t, allowed(1))
	must(t, shell.Close())
	got(s.Take(t.Context(), t0, ann, perHour, 1)).is(t, allowed(1)) // the failed take did not count
}

// A limit on the size of files stands for a full disk, and needs no privilege.
func TestFullDiskFailsThenRecovers(t *testing.T) {
	var roomy syscall.Rlimit
	must(t, syscall.Getrlimit(syscall.RLIMIT_FSIZE, &roomy))
	freeRoom := func() { must(t, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &roomy)) }
	defer freeRoom()
	must(t, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &syscall.Rlimit{Cur: 1 << 20, Max: roomy.Max}))

	url, limit := sqliteURL(t), state.Limit{Max: 10_000, Per: day}
	s := statetest.Open(t, url)
	var taken int64
	for ; taken < limit.Max; taken++ {
		if r := got(s.Take(t.Context(), t0, ann, limit, 1)); r.err != nil {
			r.fails(t, pathOf(url), "disk")
			break
		}
	}
	freeRoom()
	got(s.Take(t.Context(), t0, ann, limit, 1)).is(t, allowed(taken+1))
}

func TestExpiredEntriesAreSweptAsWorkGoesOn(t *testing.T) {
	url := filled(t)
	shell := sqlShell(t, url, fmt.Sprintf(`WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 3000)
		INSERT INTO entries SELECT 'retries:' || i, %d + i %% 2 * 999999, '1' FROM n`, t0.UnixMilli()))
	s := statetest.Open(t, url)
	for i := range 8 {
		got(s.Take(t.Context(), t0.Add(time.Duration(i)*time.Second), ann, perHour, 1)).is(t, allowed(int64(i+1)))
	}
	must(t, s.Close())
	var left int
	err := shell.QueryRow("SELECT count(*) FROM entries WHERE key LIKE 'retries:%'").Scan(&left)
	got(left, err).is(t, 1500)
}

func TestDamagedCounterFailsAloneAndCanBeReset(t *testing.T) {
	onBothURLs(t, func(t *testing.T, url string) {
		s := statetest.Open(t, url)
		got(s.Take(t.Context(), t0, state.Counter{Rule: "r", Value: "v"}, perHour, 1)).is(t, allowed(1))
		for _, value := range []string{"", "1 2 3", "1 2 3 4 x", "1 2 3 4 -5", "1  2"} {
			plant(t, url, record.CounterKey(ann), record.Entry{Value: value, Expires: t0.Add(day).UnixMilli()})
			got(s.Take(t.Context(), t0, ann, perHour, 1)).fails(t, "damaged entry", "counter:per login:ann")
		}
		must(t, s.Reset(t.Context(), t0, ann))
		got(s.Take(t.Context(), t0, ann, perHour, 1)).is(t, allowed(1))
	})
}

func TestFaultyURLIsAProblemAtItsLine(t *testing.T) {
	for _, url := range []string{"", "state.db", "sqlite:", "sqlite://state.db", "mysql://u:hunter2@db", "redis://:hunter2@", "redis://:hunter2/x@db"} {
		var problems tomlfile.Problems
		var file struct {
			State config.State `toml:"state"`
		}
		tomlfile.Parse("postern.toml", fmt.Appendf(nil, "[state]\nurl = %q\n", url), &file, &problems)
		s := opener.Open(file.State, opener.Options{}, &problems)
		got(url, problems.Err()).fails(t, "postern.toml:2: state.url: ")
		got(strings.Contains(problems.Err().Error(), "hunter2"), nil).is(t, false)
		got(s.Take(t.Context(), t0, ann, perHour, 1)).is(t, allowed(1))
	}
}
