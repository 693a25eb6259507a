package remote

import (
	"context"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/postern/postern/internal/task"
)

const (
	// quickAnswer is the time for one key above which the server's work counts for
	// more than the round trip, and is better spread over all the connections.
	quickAnswer = 2 * time.Millisecond
	maxBatch    = 16
	// secondBatch is how many keys it takes to go while another batch is under way.
	// That keeps the server busy while we read its answers; see make bench RUN=postmap.
	secondBatch = 3
	// batchLimit is how long a slow key or a hung server can hold up a batch.
	batchLimit = 100 * time.Millisecond
	// senderLingers spares each batch a new goroutine, whose stack would have to grow.
	senderLingers = 100 * time.Millisecond
)

// SearchAll asks for several keys in one round trip, in their order, and returns
// the results of each. It must end when ctx does.
type SearchAll[C io.Closer] func(ctx context.Context, conn C, keys []string) ([][]string, error)

// batcher sends the lookups that came during one round trip together in the next.
// It is only a short cut: whatever goes wrong, each key is then asked for alone,
// which is where failover happens and where a bad key gets an error of its own.
type batcher[C io.Closer] struct {
	table  *Table[C]
	search SearchAll[C]  // nil if this kind of table has none
	quick  atomic.Bool   // the last answer came within quickAnswer
	wake   chan struct{} // for a sender that lingers

	mu      sync.Mutex
	waiting []*flight
	senders int
}

// add returns false if f has to go alone.
func (b *batcher[C]) add(f *flight) bool {
	if b.search == nil || !b.quick.Load() {
		return false
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.waiting) == maxBatch {
		return false
	}
	b.waiting = append(b.waiting, f)
	if b.senders == 0 || b.senders == 1 && len(b.waiting) >= secondBatch {
		b.senders++
		select {
		case b.wake <- struct{}{}:
		default:
			task.Go(lookupTask, b.sendAndLinger)
		}
	}
	return true
}

func (b *batcher[C]) take() (batch []*flight) {
	b.mu.Lock()
	defer b.mu.Unlock()
	batch, b.waiting = b.waiting, nil
	if len(batch) == 0 {
		b.senders--
	}
	return batch
}

func (b *batcher[C]) sendAndLinger() {
	for idle := time.NewTimer(senderLingers); ; {
		b.sendAll()
		idle.Reset(senderLingers)
		select {
		case <-b.wake:
		case <-idle.C:
			return
		}
	}
}

func (b *batcher[C]) sendAll() {
	for batch := b.take(); len(batch) > 0; batch = b.take() {
		values, ok := b.send(batch)
		for i, f := range batch {
			if ok {
				b.table.cache.land(f, values[i], nil)
			} else {
				b.table.flyAlone(f)
			}
		}
	}
}

// send returns a value for each flight, or none at all.
func (b *batcher[C]) send(batch []*flight) (values []string, ok bool) {
	defer task.Recover(lookupTask, nil)
	keys, needsVouch := make([]string, len(batch), len(batch)+1), false
	for i, f := range batch {
		keys[i], needsVouch = f.key, needsVouch || f.query == localQuery
	}
	if needsVouch {
		// It comes last, so that it sees any change that one of the others saw.
		keys = append(keys, b.table.local.madeUp)
	}
	results, err := b.ask(keys)
	if err != nil {
		return nil, false
	}
	values = make([]string, len(keys))
	for i, key := range keys {
		values[i], err = b.table.format.Join(key, results[i])
		if err != nil {
			return nil, false
		}
	}
	return values, !needsVouch || values[len(batch)] == ""
}

func (b *batcher[C]) ask(keys []string) (results [][]string, err error) {
	ctx, cancel := context.WithTimeout(context.Background(), batchLimit)
	defer cancel()
	servers, began := &b.table.servers, time.Now()
	_, err = servers.pools[servers.preferred.Load()].run(ctx, func(ctx context.Context, conn C) (_ []string, err error) {
		results, err = b.search(ctx, conn, keys)
		return nil, err
	})
	b.note(time.Since(began)/time.Duration(len(keys)), err)
	return results, err
}

// note is told how the server did with one key.
func (b *batcher[C]) note(took time.Duration, err error) {
	b.quick.Store(took < quickAnswer && !isFault(err))
}
