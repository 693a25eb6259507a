package suggest

import (
	"fmt"
	"slices"
	"testing"
)

func TestHint(t *testing.T) {
	known := []string{"fail", "pass", "softfail", "networks", "require_auth", "require_spf", "by", "use", "user", "x"}
	for word, meant := range map[string]string{
		"fial": "fail", "FAIL": "fail", "pas": "pass", "netwroks": "networks", "network": "networks",
		"require-auth": "require_auth", "requires_sfp": "require_spf", "yb": "by", "usex": "use",
		"": "", "y": "by", "z": "", "fail": "", "neutral": "", "nets": "",
	} {
		want := ""
		if meant != "" {
			want = fmt.Sprintf("; did you mean %q?", meant)
		}
		for range 2 {
			if got := Hint(word, known); got != want {
				t.Errorf("Hint(%q) = %q, want %q", word, got, want)
			}
			slices.Reverse(known)
		}
	}
}
