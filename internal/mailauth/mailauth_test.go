package mailauth

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
)

func TestSideBySideOverlaps(t *testing.T) {
	var started sync.WaitGroup
	started.Add(3)
	got := SideBySide([]int{1, 2, 3}, func(n int) int {
		started.Done()
		started.Wait()
		return -n
	})
	if !slices.Equal(got, []int{-1, -2, -3}) {
		t.Errorf("got %v", got)
	}
}

func TestSideBySideCarriesAPanicBack(t *testing.T) {
	defer func() {
		if cause := fmt.Sprint(recover()); !strings.Contains(cause, "divide by zero") {
			t.Errorf("got %s", cause)
		}
	}()
	SideBySide([]int{1, 0, 2}, func(n int) int { return 1 / n })
}
