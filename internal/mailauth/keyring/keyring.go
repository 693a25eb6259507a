// Package keyring finds and reads the private keys that mail is signed with.
//
// A site may have a key for each of thousands of domains, and adds and replaces
// them while Postern runs. So a key's file is read each time that it is needed,
// which costs far less than a signature and can never be out of date. Only the
// parsing is cached, by the file's contents.
package keyring

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"runtime"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/postern/postern/internal/mailauth/dkim"
	"github.com/postern/postern/internal/task"
)

const (
	maxCachedKeys = 2000
	maxFileSize   = 1 << 20 // a key may stand among certificates
)

// ErrNoKey is the error for a path at which there is no file.
var ErrNoKey = errors.New("there is no key file")

// Ring is the keys of one policy. Once it is loaded, it is safe for concurrent use.
type Ring struct {
	cache    cache
	kept     map[string]*atomic.Pointer[version] // by path
	warnings *warnings
}

type digest = [sha256.Size]byte

// version is a key, and the contents that it was parsed from.
type version struct {
	contents digest
	key      *dkim.Key
}

// cache hides otter's generic type, which would otherwise be compiled again in
// every package that can reach a Ring.
type cache interface {
	GetIfPresent(digest) (*dkim.Key, bool)
	Set(digest, *dkim.Key) (*dkim.Key, bool)
	CleanUp()
	EstimatedSize() int
}

//go:noinline
func newCache() cache {
	return otter.Must(&otter.Options[digest, *dkim.Key]{MaximumSize: maxCachedKeys})
}

// New returns a ring that has read nothing yet.
func New(log *slog.Logger, now func() time.Time) *Ring {
	return &Ring{
		cache:    newCache(),
		kept:     map[string]*atomic.Pointer[version]{},
		warnings: &warnings{log: log, now: now},
	}
}

// Keep reads keys at once, and returns an error or nil for each. If one of these
// files is later lost or damaged, its last good key stays in use. Keep is only
// for the time when the policy is loaded.
func (r *Ring) Keep(paths []string) []error {
	errs := make([]error, len(paths))
	for _, path := range paths {
		r.kept[path] = new(atomic.Pointer[version])
	}
	task.Each("reading a key", paths, runtime.GOMAXPROCS(0), func(i int, path string) { errs[i] = r.update(r.kept[path], path) })
	return errs
}

func (r *Ring) update(slot *atomic.Pointer[version], path string) error {
	data, err := readFile(path)
	if err != nil {
		return err
	}
	contents := sha256.Sum256(data)
	if last := slot.Load(); last != nil && last.contents == contents {
		return nil
	}
	key, err := r.parse(path, data)
	if err == nil {
		slot.Store(&version{contents, key})
	}
	return err
}

// Key returns the key that is now at path. The error is ErrNoKey if there is
// none; any other means that there may be one, which cannot be used.
func (r *Ring) Key(path string) (*dkim.Key, error) {
	if slot := r.kept[path]; slot != nil {
		err := r.update(slot, path)
		if err != nil {
			r.warnings.once(path, "DKIM key not reloaded", "error", err.Error())
		}
		return slot.Load().key, nil
	}
	data, err := readFile(path)
	if isAbsent(path, err) {
		return nil, ErrNoKey
	} else if err != nil {
		return nil, err
	}
	return r.parse(path, data)
}

// WarnUnsigned logs that a domain's mail goes unsigned for want of the file at
// path, unless it has said so lately.
func (r *Ring) WarnUnsigned(domain, path string) {
	r.warnings.once(path, "no DKIM key", "domain", domain, "file", path)
}

func (r *Ring) parse(path string, data []byte) (*dkim.Key, error) {
	contents := sha256.Sum256(data)
	key, cached := r.cache.GetIfPresent(contents)
	if cached {
		return key, nil
	}
	key, err := dkim.ParseKey(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	r.cache.Set(contents, key)
	return key, nil
}

func readFile(path string) ([]byte, error) {
	// Without O_NONBLOCK, a named pipe would hold the message for ever.
	file, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	return io.ReadAll(io.LimitReader(file, maxFileSize))
}

// isAbsent takes a name that no file could have for one that is absent, since no
// retry would cure it. A link that leads nowhere is a key that has been lost.
func isAbsent(path string, err error) bool {
	if errors.Is(err, fs.ErrNotExist) {
		_, err = os.Lstat(path)
		return err != nil
	}
	return errors.Is(err, syscall.ENOTDIR) || errors.Is(err, syscall.ENAMETOOLONG)
}
