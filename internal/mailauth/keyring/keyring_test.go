package keyring

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/postern/postern/internal/mailauth/dkim"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// writeKey writes a new key of the same size as any other, and returns its record.
func writeKey(t *testing.T, path string) string {
	t.Helper()
	key, err := dkim.GenerateKey(dkim.Ed25519, 0)
	must(t, err)
	pem, err := key.PEM()
	must(t, err)
	must(t, os.WriteFile(path, pem, 0o600))
	return key.Record()
}

func expectKey(t *testing.T, r *Ring, path, record string) {
	t.Helper()
	key, err := r.Key(path)
	must(t, err)
	if key.Record() != record {
		t.Errorf("%s gives %s, want %s", path, key.Record(), record)
	}
}

func TestAReplacedKeyIsUsedAndAKeptOneOutlastsItsFile(t *testing.T) {
	var log bytes.Buffer
	r, dir := New(slog.New(slog.NewTextHandler(&log, nil)), time.Now), t.TempDir()
	lazy, kept := dir+"/lazy", dir+"/kept"
	writeKey(t, kept)
	must(t, r.Keep([]string{kept})[0])
	var last string
	for _, path := range []string{lazy, lazy, kept, kept} {
		last = writeKey(t, path)
		expectKey(t, r, path, last)
	}
	must(t, os.WriteFile(kept, nil, 0o600))
	expectKey(t, r, kept, last)
	must(t, errors.Join(os.Remove(kept), os.Remove(lazy)))
	expectKey(t, r, kept, last)
	if _, err := r.Key(lazy); !errors.Is(err, ErrNoKey) || strings.Count(log.String(), "DKIM key not reloaded") != 1 {
		t.Errorf("a key that was removed gives %v, and the log has:\n%s", err, &log)
	}
}

func TestAbsentKeysAreToldFromUnusableOnes(t *testing.T) {
	r, dir := New(slog.New(slog.DiscardHandler), time.Now), t.TempDir()
	must(t, errors.Join(os.WriteFile(dir+"/empty", nil, 0o600), os.Symlink("gone", dir+"/link"), syscall.Mkfifo(dir+"/pipe", 0o600)))
	for name, absent := range map[string]bool{
		"none": true, "none/key": true, "empty/key": true, strings.Repeat("x", 300): true,
		"empty": false, "link": false, "pipe": false, ".": false,
	} {
		if _, err := r.Key(dir + "/" + name); err == nil || errors.Is(err, ErrNoKey) != absent {
			t.Errorf("%.20s gives %v", name, err)
		}
	}
}

func TestCacheAndWarningsAreBounded(t *testing.T) {
	var log bytes.Buffer
	now := time.Now()
	r := New(slog.New(slog.NewTextHandler(&log, nil)), func() time.Time { return now })
	for n := range maxCachedKeys + 100 {
		_, err := r.parse("key", fmt.Appendf(nil, "%042dA=", n))
		must(t, err)
	}
	r.cache.CleanUp()
	if size := r.cache.EstimatedSize(); size > maxCachedKeys {
		t.Errorf("%d keys are cached", size)
	}
	for n := range 4 * maxWarnings {
		r.WarnUnsigned("a.example", fmt.Sprint(n/2))
	}
	now = now.Add(warningPeriod)
	r.WarnUnsigned("a.example", "0")
	if lines := strings.Count(log.String(), "\n"); lines != maxWarnings+1 {
		t.Errorf("%d warnings", lines)
	}
}

func FuzzPathStaysInItsFolder(f *testing.F) {
	for _, name := range []string{"a.example", "..", ".", "", "../a", "a/b", "a\x00", "．．", "a／b", "\u00ad..", "{selector}", "[1.2.3.4]"} {
		f.Add(name, "mail")
		f.Add("a.example", name)
	}
	f.Fuzz(func(t *testing.T, domain, selector string) {
		path, err := Pattern("/keys/{domain}/{selector}/key").Path(domain, selector)
		if err == nil && (filepath.Clean(path) != path || strings.Count(path, "/") != 4 || strings.Contains(path, "\x00")) {
			t.Errorf("%q and %q give %q", domain, selector, path)
		}
	})
}
