package table

import (
	"errors"
	"net/netip"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/postern/postern/internal/conf/tomlfile"
)

var errRefused = errors.New("connection refused")

func TestRedisSet(t *testing.T) {
	f := newFixture(t)
	f.redis.set("hosted", "A.example", " b.example ")
	s := f.Domains(list("redis:hosted"))
	parsed := s.parts()[0]
	f.settle()

	f.redis.fail(errRefused)
	f.settle("redis:hosted: cannot read from Redis: connection refused")
	f.redis.fail(errors.New("timeout"))
	f.settle()
	f.redis.fail(nil)
	f.settle("redis:hosted: 2")

	f.redis.set("hosted", "c.example", "192.0.2.1")
	f.settle(`redis:hosted: postern.toml:1: redis:hosted: "192.0.2.1" cannot be in a list of domains: it is an IP address or a network, which belongs in a list of networks`)
	f.redis.set("hosted")
	f.settle(`redis:hosted: the key is missing from Redis; to empty the list, leave an entry "#" in it`)
	wantListed(t, s.Contains, "a.example", "b.example", "!c.example")
	if s.parts()[0] != parsed || s.Err() != nil {
		t.Errorf("the first copy is not the one in force: %v", s.Err())
	}

	f.redis.set("hosted", "#")
	f.settle("redis:hosted: 0")
	f.redis.set("hosted")
	f.settle()
	if !s.Empty() {
		t.Error("the list was not emptied")
	}
}

func TestRedisDownAtStart(t *testing.T) {
	f := newFixture(t)
	f.redis.set("relay", "0.0.0.0/0")
	f.redis.fail(errRefused)
	networks := f.Networks(list("redis:relay"))
	sets := []Set{networks, f.Index([]tomlfile.List{list("redis:hosted")}), f.rewrites(`"redis:aliases"`)}
	f.must(f.guardRelay(networks, f.Domains(nil)))
	f.wantErrors("")
	for _, s := range sets {
		if s.Err() == nil || s.Empty() {
			t.Errorf("%T passes for loaded", s)
		}
	}
	if faults := f.Faults(); len(faults) != 3 || !errors.Is(faults[0].Err, errRefused) {
		t.Errorf("faults are %v", faults)
	}

	f.redis.fail(nil)
	f.settle("redis:relay: open relay", "redis:hosted: 0", "redis:aliases: 0")
	if err := networks.Err(); err == nil || err.Error() != "the list redis:relay is not loaded yet" {
		t.Errorf("after a refused first copy: %v", err)
	}
	f.redis.set("relay", "192.0.2.1")
	f.settle("redis:relay: 1")
	for _, s := range sets {
		f.must(s.Err())
	}
}

func TestRedisDownAtReload(t *testing.T) {
	f := newFixture(t)
	f.redis.set("hosted", "a.example")
	f.Domains(list("redis:hosted"))
	f.redis.fail(errRefused)
	f = f.reload()
	s := f.Domains(list("redis:hosted"))
	f.must(s.Err())
	wantListed(t, s.Contains, "a.example")
	f.settle("redis:hosted: cannot read from Redis: connection refused")
}

// The clock is synctest's, so the times are exact and nothing waits.
func TestSilentRedisHoldsUpNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t)
		f.redis.stall = make(chan struct{})
		f.write("list", "a.example\n")
		start := time.Now()
		s := f.Domains(list("redis:one", "redis:two", "redis:three", "file:list"))
		if took := time.Since(start); took != 3500*time.Millisecond {
			t.Errorf("loading took %v", took)
		}
		f.write("list", "other.example\n")
		start = time.Now()
		for range 3 {
			f.refresh()
		}
		if took := time.Since(start); took != 3*patience || !s.Contains("other.example") {
			t.Errorf("after %v the file is in force: %v", took, s.Contains("other.example"))
		}
		close(f.redis.stall)
		f.settle("redis:one: 0", "redis:two: 0", "redis:three: 0")
	})
}

func TestLargeRedisSet(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t)
		members := make([]string, 300_000)
		for i := range members {
			members[i] = nthIP(i)
		}
		f.redis.set("large", members...)
		f.redis.delay = 100 * time.Millisecond // half a minute for all of it
		s := f.Networks(list("redis:large"))
		f.must(s.Err())
		wantListed(t, byIP(s), members[0], members[len(members)-1])

		f.redis.set("large", append(members, "2001:db8::1")...)
		f.redis.pages = 0
		f.refresh()
		f.refresh()
		if f.redis.pages > 0 {
			t.Error("it is fetched again without a rest")
		}
		for range 200 {
			if f.refresh() != nil {
				break
			}
		}
		if !s.Contains(netip.MustParseAddr("2001:db8::1")) {
			t.Error("the new member was not loaded")
		}
		before := time.Now()
		f.must(f.reload().Networks(list("redis:large")).Err())
		if took := time.Since(before); took > 0 {
			t.Errorf("a reload waited %v for it", took)
		}
	})
}

func TestRedisKeys(t *testing.T) {
	got := RedisKeys(list("a.example", "redis:trap:ips", "file:redis:x", "redis: vips", "redis:vips"))
	if want := []string{"trap:ips", "vips"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}
