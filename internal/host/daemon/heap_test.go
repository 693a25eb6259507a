package daemon

import "testing"

func TestMemoryIsGivenBackOnceTheLoadHasPassed(t *testing.T) {
	var meter garbageMeter
	var total uint64
	for second, step := range []struct {
		kilobytes uint64
		release   bool
	}{
		{50_000, false}, {50_000, false}, // under load
		{10, false}, {10, false}, {10, false}, {10, false}, {50_000, false}, // a pause
		{10, false}, {10, false}, {10, false}, {10, false}, {10, true}, {10, false}, // idle
		{900, false}, {900, false}, {900, false}, {900, false}, {900, true}, // a trickle adds up
	} {
		total += step.kilobytes << 10
		if got := meter.lingers(total); got != step.release {
			t.Errorf("second %d: got %v, want %v", second, got, step.release)
		}
	}
}
