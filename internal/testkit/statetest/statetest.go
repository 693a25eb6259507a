// Package statetest opens real stores for tests.
package statetest

import (
	"path/filepath"
	"testing"

	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/state"
	"github.com/postern/postern/internal/state/opener"
)

// New returns an empty store in an SQLite file of its own.
func New(t testing.TB) state.Store {
	t.Helper()
	return Open(t, "sqlite:"+filepath.Join(t.TempDir(), "state.db"))
}

// Open returns the store at url, and closes it when the test ends.
func Open(t testing.TB, url string) state.Store {
	t.Helper()
	return open(t, url, opener.Options{})
}

// OpenReadOnly is Open for a store that changes nothing.
func OpenReadOnly(t testing.TB, url string) state.Store {
	t.Helper()
	return open(t, url, opener.Options{ReadOnly: true})
}

func open(t testing.TB, url string, o opener.Options) state.Store {
	t.Helper()
	var problems tomlfile.Problems
	store := opener.Open(opener.Config{URL: url}, o, &problems)
	if err := problems.Err(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := store.Close(); err != nil {
			t.Error(err)
		}
	})
	return store
}
