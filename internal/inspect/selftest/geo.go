package selftest

import (
	"context"
	"regexp"
	"strconv"
	"strings"

	"github.com/postern/postern/internal/lists/table"
	"github.com/postern/postern/internal/policy/door"
)

var countryCode = regexp.MustCompile(`^([A-Z]{2})?$`)

// readGeo leaves the real file in place of what the test does not give.
func (t *test) readGeo() map[string]door.Geo {
	given := map[string]string{"country": strings.ToUpper(strings.TrimSpace(t.Country)), "asn": strconv.FormatUint(uint64(t.ASN), 10)}
	if !countryCode.MatchString(given["country"]) {
		t.problems.Addf(t.At("country"), `country: %q is not a code of two letters, such as "DE"`, t.Country)
	}
	files := map[string]door.Geo{}
	for key, value := range given {
		files[key] = t.setup.Services.Geo[key]
		if t.Has(key) {
			files[key] = givenGeo(value)
		}
	}
	return files
}

// givenGeo has one answer for every address.
type givenGeo string

func (g givenGeo) ForKey(context.Context, string) (table.Row, error) {
	return table.Row{Found: true, Value: string(g)}, nil
}
