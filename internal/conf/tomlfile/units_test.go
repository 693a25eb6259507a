package tomlfile

import (
	"testing"
	"time"
)

func TestDuration(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"0": 0, "90s": 90 * time.Second, "2d": 48 * time.Hour, " 1d 12h ": 36 * time.Hour, "1.5d": 36 * time.Hour,
		"5m250ms": 5*time.Minute + 250*time.Millisecond,
	} {
		var got Duration
		expect(t, text, got.UnmarshalText([]byte(text)), nil)
		expect(t, text, got, Duration(want))
	}
	for _, text := range []string{"", "5", "-1s", "1M", "1h5", "d", "1 day", "106752d", "106751d24h"} {
		if new(Duration).UnmarshalText([]byte(text)) == nil {
			t.Errorf("%q was accepted", text)
		}
	}
	expect(t, "the spelling", Duration(36*time.Hour+90*time.Second).String(), "1d12h1m30s")
}

func TestSize(t *testing.T) {
	for text, want := range map[string]Size{"0": 0, "12 B": 12, "1k": 1024, "10MB": 10 << 20, "1.5 GiB": 3 << 29} {
		var got Size
		expect(t, text, got.UnmarshalText([]byte(text)), nil)
		expect(t, text, got, want)
	}
	for _, text := range []string{"", "-1", "1.5", "MB", "10 megs", "1e3", "9000000TB"} {
		if new(Size).UnmarshalText([]byte(text)) == nil {
			t.Errorf("%q was accepted", text)
		}
	}
}

func FuzzUnits(f *testing.F) {
	for _, seed := range []string{"1d12h", "0", "1.5ms", "10MB", "106751d23h"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		var size Size
		if size.UnmarshalText(text) == nil && size < 0 {
			t.Errorf("the size is %d", size)
		}
		var d, again Duration
		if d.UnmarshalText(text) == nil {
			expect(t, d.String(), again.UnmarshalText([]byte(d.String())), nil)
			expect(t, "the duration read back", again, d)
		}
	})
}
