package daemon

import (
	"context"
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

const (
	// heapFloor is the least garbage that may gather between two collections.
	heapFloor = 16 << 20
	// A daemon is quiet if it has allocated less than this in a second.
	quietBytes = 1 << 20
	// quietSeconds keeps a pause between two bursts from costing all the pages again.
	quietSeconds = 5
	// releaseBytes is the least garbage that is worth giving back.
	releaseBytes = 4 << 20
)

// tendHeap makes collections rare under load, and gives the memory back when the
// load has passed. It leaves an operator's GOGC or GOMEMLIMIT to rule alone.
//
// Go collects whenever the heap has doubled, which for a small policy is dozens
// of times a second. A higher GOGC would also multiply a long list's memory. So
// the heap gets a ballast, which counts as live but is never touched, and takes
// address space only.
func tendHeap(ctx context.Context) {
	if os.Getenv("GOGC") != "" || os.Getenv("GOMEMLIMIT") != "" {
		return
	}
	defer runtime.KeepAlive(make([]byte, heapFloor))
	tick := time.NewTicker(time.Second)
	defer tick.Stop()
	allocated := []metrics.Sample{{Name: "/gc/heap/allocs:bytes"}}
	var garbage garbageMeter
	for {
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
			if metrics.Read(allocated); garbage.lingers(allocated[0].Value.Uint64()) {
				debug.FreeOSMemory()
			}
		}
	}
}

// garbageMeter follows the total of bytes ever allocated, a second at a time.
type garbageMeter struct {
	last, atRelease uint64
	quietFor        int // seconds
}

// lingers reports whether it is time to give memory back.
func (m *garbageMeter) lingers(total uint64) bool {
	if m.quietFor++; total-m.last >= quietBytes {
		m.quietFor = 0
	}
	m.last = total
	if m.quietFor < quietSeconds || total-m.atRelease < releaseBytes {
		return false
	}
	m.atRelease = total
	return true
}
