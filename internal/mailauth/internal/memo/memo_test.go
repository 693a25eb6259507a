package memo

import (
	"strconv"
	"strings"
	"sync"
	"testing"
)

func TestATextIsParsedOnceUnlessItIsLarge(t *testing.T) {
	for text, want := range map[string]int{
		"7": 1, "": 1, "no number": 1, strings.Repeat("0", maxText+1): 3,
		strings.Repeat("a ", maxParts): 1, strings.Repeat("a ", maxParts+1): 3, strings.Repeat("%{d};", maxParts): 3,
	} {
		calls := 0
		parse := Of(func(text string) (int, error) {
			calls++
			return strconv.Atoi(text)
		})
		wantN, wantErr := strconv.Atoi(text)
		for range 3 {
			if n, err := parse(text); n != wantN || (err == nil) != (wantErr == nil) {
				t.Errorf("%.10q: got %d, %v", text, n, err)
			}
		}
		if calls != want {
			t.Errorf("%.10q was parsed %d times, want %d", text, calls, want)
		}
	}
}

func TestTextsThatShareASlotKeepTheirOwnResults(t *testing.T) {
	parse := Of(strconv.Atoi)
	var wg sync.WaitGroup
	for range 4 {
		wg.Go(func() {
			for want := range 4 * slots {
				if got, err := parse(strconv.Itoa(want)); got != want || err != nil {
					t.Errorf("%d: got %d, %v", want, got, err)
				}
			}
		})
	}
	wg.Wait()
}
