package sqlitestore

import "github.com/postern/postern/internal/state/record"

const (
	cacheBytes    = 1 << 20
	entryOverhead = 100 // bytes
)

// cache spares the writer the reading of entries that it has just read or
// written. It never holds back a write. It is good for as long as SQLite's own
// page cache is: until another connection commits, or a transaction fails.
type cache struct {
	entries map[string]record.Entry // the zero Entry for a key known to be missing
	bytes   int
}

func (c *cache) get(key string) (record.Entry, bool) {
	e, found := c.entries[key]
	return e, found
}

// put starts afresh when the cache is full. The busy keys are soon back.
func (c *cache) put(key string, e record.Entry) {
	size := entrySize(key, e)
	c.forget(key)
	if c.bytes+size > cacheBytes {
		c.empty()
		if size > cacheBytes {
			return
		}
	}
	if c.entries == nil {
		c.entries = map[string]record.Entry{}
	}
	c.entries[key] = e
	c.bytes += size
}

func (c *cache) forget(key string) {
	if old, found := c.entries[key]; found {
		c.bytes -= entrySize(key, old)
		delete(c.entries, key)
	}
}

func (c *cache) empty() {
	clear(c.entries)
	c.bytes = 0
}

func entrySize(key string, e record.Entry) int { return entryOverhead + len(key) + len(e.Value) }
