package table

import (
	"errors"
	"fmt"
	"hash/maphash"
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/postern/postern/internal/conf/textfile"
	"github.com/postern/postern/internal/conf/tomlfile"
)

const (
	// quietPolls is how many calls of Refresh must find a file as the call
	// before did. At one a second, a change is in force within three.
	quietPolls = 2

	maxFileSize = 1 << 30
)

// stamp changes whenever a file may have. The inode shows a rename or a new
// symbolic link, and the ctime a write that put the size and mtime back. A file
// that cannot be reached has the zero stamp.
type stamp struct {
	device, inode     uint64
	size              int64
	modified, changed unix.Timespec
}

func stampOf(path string) stamp {
	var st unix.Stat_t
	if unix.Stat(path, &st) != nil {
		return stamp{}
	}
	return stamp{uint64(st.Dev), st.Ino, st.Size, st.Mtim, st.Ctim} //nolint:unconvert // Dev is narrower on the BSDs
}

// watch is how far a file has come in settling. It starts as not read, so each
// file is looked at once more after loading: a write in the same clock tick as
// the one before it leaves the stamp as it was.
type watch struct {
	stamp stamp
	quiet int
	read  bool
}

// pollFile reports whether the file has a new version to offer.
func (s *source) pollFile() bool {
	if now := stampOf(s.path); now != s.watch.stamp {
		s.watch = watch{stamp: now}
		s.judged, s.offered = 0, nil
		return false
	}
	s.watch.quiet = min(s.watch.quiet+1, quietPolls)
	if s.watch.read || s.watch.quiet < quietPolls {
		return false
	}
	c, err := readFile(s.path)
	if stampOf(s.path) != s.watch.stamp {
		return false
	}
	if err != nil {
		s.lose(err) // and try again, for descriptors may only have run out
		return false
	}
	s.watch.read = true
	return s.consider(c)
}

// ZeroByteFiles warns of files with nothing in them. At the first load they are
// taken for empty lists, since there is no good copy to keep.
func (l *Library) ZeroByteFiles() []tomlfile.Problem {
	l.mu.Lock()
	defer l.mu.Unlock()
	var warnings tomlfile.Problems
	for _, s := range l.sources {
		if info, err := os.Stat(s.path); err == nil && info.Size() == 0 {
			warnings.Addf(s.named, "%s: %v", s.name, fileContent(nil).vanished())
		}
	}
	return warnings.List()
}

type fileContent []byte

func readFile(path string) (fileContent, error) {
	info, err := os.Stat(path)
	switch {
	case err != nil:
		return nil, readError(path, err)
	case !info.Mode().IsRegular(): // opening a pipe would wait for ever
		return nil, readError(path, errors.New("it is not a regular file"))
	case info.Size() > maxFileSize:
		return nil, readError(path, errors.New("it is larger than 1 GiB"))
	}
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, readError(path, err)
	}
	return data, nil
}

func readError(path string, err error) error {
	if pathError, ok := errors.AsType[*os.PathError](err); ok {
		err = pathError.Err
	}
	return fmt.Errorf("cannot read the list %s: %w", path, err)
}

func (c fileContent) digest() uint64 {
	var h maphash.Hash
	h.SetSeed(seed)
	_, _ = h.Write(c)
	return h.Sum64()
}

func (c fileContent) vanished() error {
	if len(c) > 0 {
		return nil
	}
	return errors.New("the file is zero bytes long; to empty the list, leave a # comment in it")
}

func (c fileContent) parse(p *parser) {
	text, err := textfile.Decode(c)
	if err != nil {
		line := 0
		if notText, ok := errors.AsType[*textfile.Error](err); ok {
			line, err = notText.Line, errors.New(notText.Reason)
		}
		p.fail(line, err)
		return
	}
	switch p.kind {
	case kindMap:
		p.readMap(text)
	case kindNetworks:
		p.readList(text)
	default:
		// Growing by steps would leave several times the list behind as garbage.
		p.entries.keys.reserve(min(strings.Count(text, "\n")+1, len(text)/8), len(text))
		p.readList(text)
	}
}
