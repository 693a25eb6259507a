package record

import (
	"errors"
	"slices"
	"testing"
)

func FuzzParseRecent(f *testing.F) {
	for _, seed := range []string{"", "2000 a@example.org\n999 gone\n3000 b c", "x y\n", "2000\n", "\n", "60 2\n2000 0123456789abcdef\n", "9223372036854775807 a\r\n"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, value string) {
		const now = 1000
		if _, usage, err := TakeDistinct("k", value, now, 2, 60, "new"); usage.Used > 2 || err != nil && !errors.Is(err, ErrDamaged) {
			t.Errorf("as a distinct counter it gives %+v, %v", usage, err)
		}
		members, err := ParseRecent("k", value, now)
		if err != nil && !errors.Is(err, ErrDamaged) || slices.ContainsFunc(members, func(m Member) bool { return m.Expires <= now }) {
			t.Fatalf("got %v, %v", members, err)
		}
		if again, err := ParseRecent("k", members.String(), now); err != nil || !slices.Equal(again, members) {
			t.Errorf("%v is read back as %v, %v", members, again, err)
		}
	})
}
