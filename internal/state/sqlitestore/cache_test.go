package sqlitestore

import (
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/postern/postern/internal/state/record"
)

func TestCacheIsBoundedAndNeverStale(t *testing.T) {
	text := strings.Repeat("x", 2*cacheBytes)
	rapid.Check(t, func(t *rapid.T) {
		var c cache
		latest := map[string]record.Entry{}
		for i := range 30 {
			key := rapid.SampledFrom([]string{"a", "b", "c", "d"}).Draw(t, "key")
			size := rapid.SampledFrom([]int{0, 10, cacheBytes / 3, cacheBytes, len(text)}).Draw(t, "size")
			latest[key] = record.Entry{Value: text[:size], Expires: int64(i)}
			c.put(key, latest[key])

			if _, found := c.get(key); !found && size < cacheBytes {
				t.Fatalf("an entry of %d bytes was not kept", size)
			}
			held := 0
			for key, e := range c.entries {
				if held += entrySize(key, e); e != latest[key] {
					t.Fatalf("%s is stale", key)
				}
			}
			if held != c.bytes || held > cacheBytes {
				t.Fatalf("it holds %d bytes, and counts %d", held, c.bytes)
			}
		}
	})
}
