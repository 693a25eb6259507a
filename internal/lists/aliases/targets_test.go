package aliases

import (
	"strings"
	"testing"

	"github.com/postern/postern/internal/mail/address"
)

func FuzzTargets(f *testing.F) {
	for _, seed := range []string{`"A, B" <a@example.net>, \b (c)`, `"|cmd a,b", /file, :include:/list`, "%1%3@example.net # x", `", <>, @`} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, value string) {
		for _, to := range parseTargets(value, address.Parse("ann+tag@example.org"), "+") {
			if to.include != "" && (!to.address.IsNull() || !strings.Contains(value, to.include)) {
				t.Errorf("%q gives %+v", value, to)
			}
		}
	})
}
