package table

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/lists/source"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/task"
	"github.com/postern/postern/internal/testkit/proctest"
)

var longAgo = time.Unix(1e9, 0)

// refresh calls Refresh, and gives each change as "source: entries or error".
func (f *fixture) refresh() []string {
	var news []string
	for _, c := range f.Refresh(f.t.Context()) {
		text := fmt.Sprintf("%s: %d", c.Source, c.Entries)
		if c.Err != nil {
			text = fmt.Sprintf("%s: %v", c.Source, c.Err)
		}
		news = append(news, strings.ReplaceAll(strings.TrimPrefix(text, "file:"), f.dir+"/", ""))
	}
	return news
}

// settle checks the news of the three calls that a change may take, and that
// three more bring none. On a busy machine it waits for Redis's answers.
func (f *fixture) settle(want ...string) {
	f.t.Helper()
	var got []string
	for range 3 {
		got = append(got, f.refresh()...)
	}
	for deadline := time.Now().Add(5 * time.Second); len(got) < len(want) && time.Now().Before(deadline) && strings.HasPrefix(want[0], "redis:"); {
		got = append(got, f.refresh()...)
	}
	if again := slices.Concat(f.refresh(), f.refresh(), f.refresh()); !slices.Equal(got, want) || again != nil {
		f.t.Fatalf("changes:\n got %q, then %q\nwant %q", got, again, want)
	}
}

func (f *fixture) guardRelay(networks *Networks, senders *Domains) error {
	return f.Guard(func(v View) error {
		switch {
		case v.CoversFamily(networks):
			return errors.New("open relay")
		case v.Empty(networks) && v.Empty(senders):
			return errors.New("both empty")
		}
		return nil
	})
}

func (f *fixture) changeTime(name string) unix.Timespec {
	var st unix.Stat_t
	f.must(unix.Stat(f.path(name), &st))
	return st.Ctim
}

func TestChangesAreSeen(t *testing.T) {
	keepTime := func(f *fixture, name string, write func()) {
		old, err := os.Stat(f.path("list"))
		f.must(err)
		write()
		f.must(os.Chtimes(f.path(name), old.ModTime(), old.ModTime()))
	}
	for name, change := range map[string]func(*fixture){
		"in place": func(f *fixture) { f.write("list", "b.example\n") },
		"same size and mtime": func(f *fixture) {
			// The ctime has the grain of a clock tick, which real polls outlast.
			for before := f.changeTime("list"); f.changeTime("list") == before; {
				keepTime(f, "list", func() { f.write("list", "b.example\n") })
			}
		},
		"rename": func(f *fixture) {
			keepTime(f, "new", func() { f.write("new", "b.example\n") })
			f.must(os.Rename(f.path("new"), f.path("first")))
		},
		"symbolic link": func(f *fixture) {
			keepTime(f, "second", func() { f.write("second", "b.example\n") })
			f.must(os.Symlink("second", f.path("new")))
			f.must(os.Rename(f.path("new"), f.path("list")))
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			f.write("first", "a.example\n")
			f.must(os.Chtimes(f.path("first"), longAgo, longAgo))
			f.must(os.Symlink("first", f.path("list")))
			domains, addresses := f.Domains(list("file:list", "c.example")), f.Addresses(list("file:list"))
			f.settle()
			change(f)
			f.settle("list: 1")
			wantListed(t, domains.Contains, "!a.example", "b.example", "c.example")
			wantListed(t, byAddress(addresses), "!u@a.example", "u@b.example")
		})
	}
}

func TestFileIsLeftUntilItStopsChanging(t *testing.T) {
	f := newFixture(t)
	f.write("list", "old.example\n")
	s := f.Domains(list("file:list"))
	text := ""
	for i := range 5 {
		text += fmt.Sprintf("d%d.example\n", i)
		f.write("list", text)
		if news := append(f.refresh(), f.refresh()...); news != nil || !s.Contains("old.example") {
			t.Fatalf("half a file was taken: %q", news)
		}
	}
	f.settle("list: 5")
}

func TestLastGoodCopyStays(t *testing.T) {
	for want, spoil := range map[string]func(*fixture){
		"cannot read the list relay: no such file or directory":                   func(f *fixture) { f.must(os.Remove(f.path("relay"))) },
		"the file is zero bytes long; to empty the list, leave a # comment in it": func(f *fixture) { f.write("relay", "") },
		`relay:2: "10.1" cannot be in a list of networks: write "10.1.0.0/16"`:    func(f *fixture) { f.write("relay", "::1\n10.1\n") },
		"open relay": func(f *fixture) { f.write("relay", "0.0.0.0/1\n128.0.0.0/1\n") },
		"both empty": func(f *fixture) { f.write("relay", "# none\n") },
	} {
		f := newFixture(t)
		f.write("relay", "192.0.2.1\n")
		f.write("other", "a.example\n")
		networks, mixed, other := f.Networks(list("file:relay")), f.Mixed(list("file:relay")), f.Domains(list("file:other"))
		f.must(f.guardRelay(networks, f.Domains(nil)))

		spoil(f)
		f.write("other", "b.example\nc.example\n")
		f.settle("relay: "+want, "other: 2")
		wantListed(t, byIP(networks), "192.0.2.1", "!::1", "!203.0.113.1")
		wantListed(t, mixed.Contains, "192.0.2.1", "!::1", "!203.0.113.1")
		wantListed(t, other.Contains, "b.example")
		if got := f.Stale(); !slices.Equal(got, []string{"file:" + f.path("relay")}) {
			t.Errorf("%s: stale lists are %q", want, got)
		}

		f.write("relay", "192.0.2.1\n")
		f.settle("relay: 1")
		if got := f.Stale(); got != nil {
			t.Errorf("%s: %q is still stale", want, got)
		}
	}
}

func TestRefusedCopyIsTriedAgain(t *testing.T) {
	f := newFixture(t)
	f.write("relay", "192.0.2.1\n")
	f.write("senders", "")
	networks := f.Networks(list("file:relay"))
	f.must(f.guardRelay(networks, f.Domains(list("file:senders"))))
	f.write("relay", "# none\n")
	first := f.Version()
	f.settle("relay: both empty")
	refused := f.Version()
	f.write("senders", "a.example\n")
	f.settle("relay: 0", "senders: 1")
	if refused != first || f.Version() == first {
		t.Errorf("version %d became %d on a refusal, and %d on a change", first, refused, f.Version())
	}
	if !networks.Empty() {
		t.Error("the refused copy was not taken once it was safe")
	}
}

func TestEntriesMayTradePlaces(t *testing.T) {
	f := newFixture(t)
	f.write("a", "192.0.2.1\n")
	f.write("b", "::1\n")
	a, b := f.Networks(list("file:a")), f.Networks(list("file:b"))
	f.must(f.Guard(func(v View) error {
		if v.Overlaps(a, b) {
			return errors.New("overlap")
		}
		return nil
	}))
	f.write("a", "::1\n")
	f.write("b", "192.0.2.1\n")
	f.settle("a: 1", "b: 1")
	f.write("a", "192.0.2.0/24\n")
	f.settle("a: overlap")
}

func TestGuardJudgesTheListsAtOnce(t *testing.T) {
	f := newFixture(t)
	if err := f.guardRelay(f.Networks(list("::/0")), f.Domains(nil)); err == nil {
		t.Error("an open relay passed")
	}
}

func TestNoReaderSeesARefusedCopy(t *testing.T) {
	f := newFixture(t)
	f.redis.set("relay", "192.0.2.1")
	f.write("hosted", "a.example\n")
	networks, index := f.Networks(list("redis:relay")), f.Index([]tomlfile.List{list("file:hosted")})
	f.must(f.guardRelay(networks, f.Domains(nil)))
	sound := func() bool {
		_, hosted := index.lookup(address.Parse("u@a.example"), 0)
		return hosted && networks.Contains(netip.MustParseAddr("192.0.2.1")) && !networks.Contains(netip.MustParseAddr("203.0.113.5"))
	}
	done := make(chan struct{})
	var readers sync.WaitGroup
	defer readers.Wait()
	defer close(done)
	readers.Go(func() {
		for sound() {
			select {
			case <-done:
				return
			default:
			}
		}
		t.Error("a reader saw a refused or partial copy")
	})
	for i := range 10 {
		f.redis.set("relay", "0.0.0.0/0")
		f.settle("redis:relay: open relay")
		f.redis.set("relay", "192.0.2.1", fmt.Sprint("10.0.0.", i))
		f.settle("redis:relay: 2")
		f.write("hosted", "a.example\n"+strings.Repeat("b", i+1)+".example\n")
		f.settle("hosted: 2")
	}
}

func TestReload(t *testing.T) {
	f := newFixture(t)
	f.write("list", "a.example\n")
	f.Domains(list("file:list"))

	f.write("list", "b.example\n")
	f.must(os.Chtimes(f.path("list"), longAgo, longAgo))
	f = f.reload()
	wantListed(t, f.Domains(list("file:list")).Contains, "!a.example", "b.example")

	f.write("list", "")
	for range 2 {
		f = f.reload()
		wantListed(t, f.Domains(list("file:list")).Contains, "b.example")
		f.wantErrors("")
		f.settle("list: the file is zero bytes long; to empty the list, leave a # comment in it")
	}

	f.must(os.Remove(f.path("list")))
	f = f.reload()
	f.Domains(list("file:list"))
	f.wantErrors("postern.toml:1: cannot read the list list: no such file or directory")
}

// brittleSource panics in Poll while it is broken.
type brittleSource struct {
	source.Source
	broken *bool
}

func (s brittleSource) Poll(ctx context.Context, inForce source.Mark) (*source.Copy, error) {
	if *s.broken {
		panic("in a source")
	}
	return s.Source.Poll(ctx, inForce)
}

func TestASourceThatPanicsHoldsUpNoOther(t *testing.T) {
	defer task.LogTo(slog.New(slog.DiscardHandler))()
	f, broken := newFixture(t), true
	f.options.Types = append(f.options.Types, source.Type{Prefix: "brittle:", New: func(key string, hash bool) (source.Source, error) {
		sound, err := source.Redis(f.redis).New(key, hash)
		return brittleSource{sound, &broken}, err
	}})
	f.redis.set("a", "a.example")
	f.redis.set("b", "old.example")
	domains := f.Domains(list("brittle:a", "redis:b"))
	f.redis.set("b", "new.example")
	proctest.WaitFor(t, "the sound list", func() bool {
		f.Refresh(t.Context())
		return domains.Contains("new.example")
	})
	if !domains.Contains("a.example") || !slices.Equal(f.Stale(), []string{"redis:a"}) {
		t.Errorf("want the last good copy, marked as stale; the faults are %v", f.Faults())
	}
	broken = false
	proctest.WaitFor(t, "the recovery", func() bool {
		f.Refresh(t.Context())
		return len(f.Stale()) == 0
	})
}
